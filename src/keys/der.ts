// Parses keys and certificates in DER, the binary encoding that PEM blocks hold in base64.
import { createPrivateKey, createPublicKey, X509Certificate } from "node:crypto";
import { attempt } from "../errors.js";
import { type Found, keyOrDamaged, rawKey } from "./key.js";

const INTEGER = 0x02;
const SEQUENCE = 0x30;
const PKCS12_VERSION = 3;
/**
 * The tags that mark the public key inside a PKCS#8 private key. RFC 8410 uses the first (implicit)
 * tag, and 1Password writes the second (explicit) one.
 */
const PUBLIC_KEY_TAGS = [0x81, 0xa1];
/**
 * Matches, in hex, the start of a PKCS#8 key for Ed25519 or X25519: the version, the algorithm, and
 * the header that precedes the 32 secret bytes.
 */
const CURVE_25519_HEAD = /^02010[01](300506032b65(?:70|6e)04220420)/;
const CURVE_25519_HEAD_SIZE = 14;
const CURVE_25519_KEY_SIZE = 32;

interface Span {
  contentStart: number;
  end: number;
}

/**
 * Returns where the DER element at the start of `bytes` has its content and its end, or undefined
 * if the element is incomplete.
 */
function elementAt(bytes: Buffer): Span | undefined {
  if (bytes.length < 2) return undefined;
  const lengthSize = bytes[1] < 0x80 ? 0 : bytes[1] - 0x80;
  if (lengthSize > 3 || bytes.length < 2 + lengthSize) return undefined;
  const length = lengthSize === 0 ? bytes[1] : bytes.readUIntBE(2, lengthSize);
  const end = 2 + lengthSize + length;
  return end <= bytes.length ? { contentStart: 2 + lengthSize, end } : undefined;
}

function sequenceAt(bytes: Buffer): Span | undefined {
  return bytes.length >= 8 && bytes[0] === SEQUENCE ? elementAt(bytes) : undefined;
}

/**
 * Parses an Ed25519 or X25519 private key in PKCS#8, and returns undefined for any other key.
 * Version 2 of PKCS#8 appends the public key, and OpenSSL may refuse that form. So we rebuild the
 * key as version 1, and check ourselves that the appended public key matches it.
 */
function curve25519Key(content: Buffer): Found | undefined {
  const algorithm = CURVE_25519_HEAD.exec(content.toString("hex", 0, CURVE_25519_HEAD_SIZE))?.[1];
  if (!algorithm) return undefined;
  return keyOrDamaged("PKCS#8 key", () => {
    const secretEnd = CURVE_25519_HEAD_SIZE + CURVE_25519_KEY_SIZE;
    const secret = content.subarray(CURVE_25519_HEAD_SIZE, secretEnd);
    const version1 = Buffer.concat([Buffer.from(`302e020100${algorithm}`, "hex"), secret]);
    const key = createPrivateKey({ key: version1, format: "der", type: "pkcs8" });
    for (let rest = content.subarray(secretEnd); rest.length > 0;) {
      const end = elementAt(rest)?.end;
      if (end === undefined) throw new RangeError("cut short");
      const stated = rest.subarray(0, end).subarray(-CURVE_25519_KEY_SIZE);
      if (PUBLIC_KEY_TAGS.includes(rest[0]) && !stated.equals(rawKey(createPublicKey(key)))) {
        throw new RangeError("the halves do not match");
      }
      rest = rest.subarray(end);
    }
    return key;
  });
}

function privateKey(der: Buffer): Found | undefined {
  for (const type of ["pkcs8", "pkcs1", "sec1"] as const) {
    const key = attempt(() => createPrivateKey({ key: der, format: "der", type }));
    if (key) return { kind: "key", key };
  }
  return undefined;
}

function publicKey(der: Buffer, type: "pkcs1" | "spki"): Found | undefined {
  return attempt(() => ({ kind: "key", key: createPublicKey({ key: der, format: "der", type }) }));
}

function certificateKey(der: Buffer): Found | undefined {
  const certificate = attempt(() => new X509Certificate(der));
  return certificate && attempt(() => ({ kind: "key", key: certificate.publicKey, certificate }));
}

function protectedKey(der: Buffer): Found | undefined {
  const input = { key: der, format: "der", type: "pkcs8" } as const;
  try {
    return { kind: "key", key: createPrivateKey(input) };
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== "ERR_MISSING_PASSPHRASE") return undefined;
    return {
      kind: "protected",
      unlock: (passphrase) => createPrivateKey({ ...input, passphrase }),
    };
  }
}

/**
 * Parses one key or certificate. Its type is deduced from the DER structure and never from a PEM
 * label, because MinIO's public keys carry the wrong label.
 */
function parseOne(der: Buffer, contentStart: number): Found | undefined {
  if (der[contentStart] !== INTEGER) {
    return publicKey(der, "spki") ?? certificateKey(der) ?? protectedKey(der);
  }
  const startsWithVersion = der[contentStart + 1] === 1;
  if (!startsWithVersion) return publicKey(der, "pkcs1");
  if (der[contentStart + 2] !== PKCS12_VERSION) {
    return curve25519Key(der.subarray(contentStart)) ?? privateKey(der);
  }
  const hint = "convert it with: openssl pkcs12 -in FILE -nocerts -out key.pem";
  return { kind: "other", what: "a PKCS#12 bundle", hint };
}

/**
 * Returns the keys and certificates that follow one another from the start of `bytes`. The list is
 * empty if `bytes` is not DER.
 */
export function findDerKeys(bytes: Buffer): Found[] {
  const found: Found[] = [];
  let rest = bytes;
  for (let span = sequenceAt(rest); span; span = sequenceAt(rest)) {
    const item = parseOne(rest.subarray(0, span.end), span.contentStart);
    if (item === undefined) break;
    found.push(item);
    rest = rest.subarray(span.end);
  }
  if (found.length > 0 && rest[0] === SEQUENCE && !sequenceAt(rest)) {
    found.push({ kind: "damaged", what: "DER key" });
  }
  return found;
}
