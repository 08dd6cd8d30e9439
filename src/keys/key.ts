// Basic operations on keys of every type: public halves, fingerprints, and the text form of age
// keys. It also defines `Found`, the result of searching a key file.
import {
  createHash,
  createPrivateKey,
  createPublicKey,
  createSecretKey,
  type KeyExportOptions,
  type KeyObject,
  type X509Certificate,
} from "node:crypto";
import { bech32 } from "@scure/base";
import { attempt, EstreamError } from "../errors.js";
import { ownCopy } from "../text/bytes.js";

/**
 * Returns the public half of a private key, and any other key unchanged. A post-quantum private key
 * is also returned unchanged; use `derivePublic` to get its public half.
 */
export function publicHalf(key: KeyObject): KeyObject {
  return key.type !== "private" ? key : createPublicKey(key);
}

/**
 * Returns a copy of the key's public half. Node 24 cannot export PKCS#1 from a public key that it
 * read as PKCS#1, but it can from this copy.
 */
export function exportableCopy(key: KeyObject): KeyObject {
  return createPublicKey({ key: publicHalf(key).export({ format: "jwk" }), format: "jwk" });
}

/**
 * Exports the key's public half. An RSA key is exported as PKCS#1, which the archive format and
 * MinIO's tools expect, and any other key as SPKI.
 */
export function exportPublic(key: KeyObject, format: "der" | "pem"): Buffer {
  const type = key.asymmetricKeyType === "rsa" ? "pkcs1" : "spki";
  return Buffer.from(exportableCopy(key).export({ type, format } as KeyExportOptions<"der">));
}

// This caches each key's exported public half. An export takes OpenSSL up to a millisecond, and a
// rekey needs it again for every archive.
const exported = new WeakMap<KeyObject, Buffer>();

/**
 * Returns the key's public half in the encoding that an archive stores. Throws `bad-key` for a
 * post-quantum private key.
 */
export function publicBytes(key: KeyObject): Buffer {
  if (isPostQuantum(key)) {
    if (!isPrivate(key)) return rawKey(key);
    throw new EstreamError("bad-key", "a post-quantum key's fingerprint needs its public half");
  }
  const der = exported.get(key) ?? exportPublic(key, "der");
  exported.set(key, der);
  return der;
}

export function fingerprintOfDer(der: Buffer): string {
  return createHash("sha256").update(der).digest("hex");
}

/** Returns the SHA-256 of the key's public half, in hex. */
export function fingerprint(key: KeyObject): string {
  return fingerprintOfDer(publicBytes(key));
}

export function shortFingerprint(full: string): string {
  return full.slice(0, 16);
}

/**
 * One item that was found in a key file: a key, a key protected by a passphrase, something that we
 * cannot use, or a damaged key.
 */
export type Found =
  | { kind: "key"; key: KeyObject; certificate?: X509Certificate; isSsh?: boolean }
  /**
   * The key needs a passphrase. `publicKey` is set if the file's format stores the public half
   * unencrypted.
   */
  | { kind: "protected"; unlock: (passphrase: Buffer) => KeyObject; publicKey?: KeyObject }
  /**
   * The item is not usable. `what` describes it for a message, as in "a PGP key". `isLikelyMistake` is true
   * if the author probably meant it to be a usable key. `revokes` is a key that the file marks as
   * revoked.
   */
  | { kind: "other"; what: string; hint?: string; isLikelyMistake?: boolean; revokes?: KeyObject }
  | { kind: "damaged"; what: string };

/**
 * Decodes standard or URL-safe base64, and ignores all characters that belong to neither alphabet.
 */
export function fromBase64(text: string): Buffer {
  return Buffer.from(text.replace(/[^\w+/-]/g, ""), "base64");
}

/**
 * Returns the key that `parse` returns. If `parse` throws, returns a "damaged" item that is
 * described by `what`.
 */
export function keyOrDamaged(what: string, parse: () => KeyObject): Found {
  const key = attempt(parse);
  return key ? { kind: "key", key } : { kind: "damaged", what };
}

export const ZIP_HINT =
  "estream unpack DUMP inspect.zip unpacks the part that is for you, and other commands need --skip-locked";

const HINTS_BY_FINGERPRINT: Record<string, string> = {
  "62f2729f8373c3a0f012a4b47b81e73cd5581525ff9d4ea4637f0e47aa186b74": `that is MinIO's own key, as a dump's cluster.info is for MinIO alone; ${ZIP_HINT}`,
  "74951478965ac73ab9e0c3cfd533b009cc8864875425ef965b407cf65809e96f":
    "that is MinIO's own key; give mc your support_public.pem and take the dump again",
};

/**
 * Returns a hint if one of these fingerprints belongs to one of MinIO's two support keys. The hint
 * explains why the user's key does not open the stream.
 */
export function minioKeyHint(recipients: readonly string[]): string | undefined {
  return recipients.map((recipient) => HINTS_BY_FINGERPRINT[recipient]).find(Boolean);
}

// The code below reads and writes age keys as text. Node has no key type for post-quantum keys, so
// we represent such a key, public or private, as a secret KeyObject whose bytes are the key's text.

const X25519_PKCS8 = Buffer.from("302e020100300506032b656e04220420", "hex");

/** Maps the prefix of each form of age key to the number of characters that follow the prefix. */
const FORMS = new Map([
  ["age1", 58],
  ["age1pq1", 1952],
  ["AGE-SECRET-KEY-1", 58],
  ["AGE-SECRET-KEY-PQ-1", 58],
]);
/**
 * Matches the prefix of an age key. A public key ("age1") must start a word, or directly follow
 * another key, as happens when the line end between them was lost.
 */
const KEY_START =
  /(?=age1)(?:\b|(?<=[a-z0-9]{58}))(age1(?:pq1)?)(?=[02-9ac-hj-np-z]{20})|(AGE-SECRET-KEY-(?:PQ-)?1)/g;

function encode(prefix: string, bytes: Buffer): string {
  const text = bech32.encode(prefix.toLowerCase(), bech32.toWords(bytes), false);
  return prefix.startsWith("AGE") ? text.toUpperCase() : text;
}

function decode(text: string): Buffer {
  return ownCopy(bech32.fromWords(bech32.decode(text, false).words));
}

export function isPostQuantum(key: KeyObject): boolean {
  return (
    key.type === "secret" &&
    key.symmetricKeySize !== 32 &&
    /^(age1pq1|AGE-SECRET-KEY-PQ-1)/.test(ageText(key))
  );
}

/**
 * Returns "rsa", "ed25519", "x25519" or "pq" for the key pairs that we support, "secret" for a
 * symmetric key, and Node's name for any other type.
 */
export function keyType(key: KeyObject): string {
  return key.asymmetricKeyType ?? (isPostQuantum(key) ? "pq" : "secret");
}

export function isPrivate(key: KeyObject): boolean {
  return isPostQuantum(key) ? ageText(key).startsWith("AGE") : key.type !== "public";
}

/**
 * Returns the raw bytes of an X25519, Ed25519 or post-quantum key: the secret bytes of a private
 * key, or the public bytes of a public key.
 */
export function rawKey(key: KeyObject): Buffer {
  if (key.type === "secret") return decode(ageText(key));
  const { d, x = "" } = key.export({ format: "jwk" });
  return Buffer.from(d ?? x, "base64url");
}

/** Returns an X25519 or post-quantum key in age's text form. */
export function ageText(key: KeyObject): string {
  if (key.type === "secret") return key.export().toString("latin1");
  return encode(key.type === "public" ? "age" : "AGE-SECRET-KEY-", rawKey(key));
}

export function postQuantumRecipient(bytes: Buffer): KeyObject {
  return parseAgeKey(encode("age1pq", bytes));
}

export function parseAgeKey(text: string): KeyObject {
  const bytes = decode(text);
  if (/^age1pq1|-PQ-1/.test(text)) return createSecretKey(text, "latin1");
  if (text.startsWith("AGE")) {
    return createPrivateKey({
      key: Buffer.concat([X25519_PKCS8, bytes]),
      format: "der",
      type: "pkcs8",
    });
  }
  const key = { kty: "OKP", crv: "X25519", x: bytes.toString("base64url") };
  return createPublicKey({ key, format: "jwk" });
}

/**
 * Returns the age keys in `text`. An age key has a fixed length and a checksum, so we can find it
 * even if it is broken across lines or runs into other text.
 */
export function findAgeKeys(text: string): Found[] {
  return Array.from(text.matchAll(KEY_START), ({ 0: prefix, index }) => {
    const length = prefix.length + FORMS.get(prefix)!;
    const joined = text.slice(index, index + 3 * length).replace(/[\s>\\]/g, "");
    return keyOrDamaged("age key", () => parseAgeKey(joined.slice(0, length)));
  });
}

export function readSpki(key: Buffer): KeyObject {
  return createPublicKey({ key, format: "der", type: "spki" });
}
