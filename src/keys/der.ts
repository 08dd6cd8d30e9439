import { createPrivateKey, createPublicKey, X509Certificate } from "node:crypto";
import { attempt, type Found } from "./found.js";

const INTEGER = 0x02;
const SEQUENCE = 0x30;
const PKCS12_VERSION = 3;

function sequenceAt(bytes: Buffer): { contentStart: number; end: number } | undefined {
  if (bytes.length < 8 || bytes[0] !== SEQUENCE) return undefined;
  const lengthSize = bytes[1] < 0x80 ? 0 : bytes[1] - 0x80;
  if (lengthSize > 3) return undefined;
  const length = lengthSize === 0 ? bytes[1] : bytes.readUIntBE(2, lengthSize);
  const end = 2 + lengthSize + length;
  return end <= bytes.length ? { contentStart: 2 + lengthSize, end } : undefined;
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

/** Goes by structure, never by a PEM label: MinIO's public keys carry the wrong one. */
function parseOne(der: Buffer, contentStart: number): Found | undefined {
  if (der[contentStart] !== INTEGER) {
    return publicKey(der, "spki") ?? certificateKey(der) ?? protectedKey(der);
  }
  const startsWithVersion = der[contentStart + 1] === 1;
  if (!startsWithVersion) return publicKey(der, "pkcs1");
  if (der[contentStart + 2] !== PKCS12_VERSION) return privateKey(der);
  const hint = "convert it with: openssl pkcs12 -in FILE -nocerts -out key.pem";
  return { kind: "other", what: "a PKCS#12 bundle", hint };
}

/** The keys and certificates that `bytes` starts with, one after another. */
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
