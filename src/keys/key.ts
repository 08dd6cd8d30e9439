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

/** A post-quantum key stays as it is: see `derivePublic`. */
export function publicHalf(key: KeyObject): KeyObject {
  return key.type !== "private" ? key : createPublicKey(key);
}

/** Node 24 cannot write PKCS#1 from a public key that it read as PKCS#1, but can from a copy. */
export function exportableCopy(key: KeyObject): KeyObject {
  return createPublicKey({ key: publicHalf(key).export({ format: "jwk" }), format: "jwk" });
}

/** PKCS#1 for RSA, as the format and MinIO's tools have it, and SPKI for the others. */
export function exportPublic(key: KeyObject, format: "der" | "pem"): Buffer {
  const type = key.asymmetricKeyType === "rsa" ? "pkcs1" : "spki";
  return Buffer.from(exportableCopy(key).export({ type, format } as KeyExportOptions<"der">));
}

// Exporting costs OpenSSL up to a millisecond, and a rekey asks once for each archive.
const exported = new WeakMap<KeyObject, Buffer>();

/** The public half as an archive stores it. */
export function publicBytes(key: KeyObject): Buffer {
  if (isPostQuantum(key)) {
    if (!isPrivate(key)) return rawKey(key);
    throw new EstreamError("bad-key", "a post-quantum key's fingerprint takes its public half");
  }
  const der = exported.get(key) ?? exportPublic(key, "der");
  exported.set(key, der);
  return der;
}

export function fingerprintOfDer(der: Buffer): string {
  return createHash("sha256").update(der).digest("hex");
}

export function fingerprint(key: KeyObject): string {
  return fingerprintOfDer(publicBytes(key));
}

export function shortFingerprint(full: string): string {
  return full.slice(0, 16);
}

/** One thing that a key file holds. */
export type Found =
  | { kind: "key"; key: KeyObject; certificate?: X509Certificate; isSsh?: boolean }
  /** Some forms leave the public half readable. */
  | { kind: "protected"; unlock: (passphrase: Buffer) => KeyObject; publicKey?: KeyObject }
  /** `what` reads like "a PGP key". `revokes` is a key that the file says must not be used. */
  | { kind: "other"; what: string; hint?: string; isSlip?: boolean; revokes?: KeyObject }
  | { kind: "damaged"; what: string };

/** Passes over whatever is not base64, of either alphabet. */
export function fromBase64(text: string): Buffer {
  return Buffer.from(text.replace(/[^\w+/-]/g, ""), "base64");
}

/** The key that `parse` gives, or a damaged `what`. */
export function keyOrDamaged(what: string, parse: () => KeyObject): Found {
  const key = attempt(parse);
  return key ? { kind: "key", key } : { kind: "damaged", what };
}

export const ZIP_HINT =
  "estream unpack DUMP inspect.zip takes your part, and other commands need --skip-locked";

const HINTS_BY_FINGERPRINT: Record<string, string> = {
  "62f2729f8373c3a0f012a4b47b81e73cd5581525ff9d4ea4637f0e47aa186b74": `that is MinIO's own key, as a dump's cluster.info is for MinIO alone; ${ZIP_HINT}`,
  "74951478965ac73ab9e0c3cfd533b009cc8864875425ef965b407cf65809e96f":
    "that is MinIO's own key; give mc your support_public.pem and take the dump again",
};

/** Explains a stream that is locked because it is for one of MinIO's two support keys. */
export function minioKeyHint(recipients: readonly string[]): string | undefined {
  return recipients.map((recipient) => HINTS_BY_FINGERPRINT[recipient]).find(Boolean);
}

// age's keys as text. Node has no type for a post-quantum one, so that is a secret KeyObject which
// holds the text.

const X25519_PKCS8 = Buffer.from("302e020100300506032b656e04220420", "hex");

/** Each prefix, and how many characters follow it. */
const FORMS = new Map([
  ["age1", 58],
  ["age1pq1", 1952],
  ["AGE-SECRET-KEY-1", 58],
  ["AGE-SECRET-KEY-PQ-1", 58],
]);
/** A recipient starts a word, or follows another one whose line end is missing. */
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

/** "rsa", "ed25519", "x25519" or "pq" for the keys that we use. */
export function keyType(key: KeyObject): string {
  return key.asymmetricKeyType ?? (isPostQuantum(key) ? "pq" : "secret");
}

export function isPrivate(key: KeyObject): boolean {
  return isPostQuantum(key) ? ageText(key).startsWith("AGE") : key.type !== "public";
}

/** The bytes of an X25519, Ed25519 or post-quantum key. */
export function rawKey(key: KeyObject): Buffer {
  if (key.type === "secret") return decode(ageText(key));
  const { d, x = "" } = key.export({ format: "jwk" });
  return Buffer.from(d ?? x, "base64url");
}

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

/** A key has a fixed length and a checksum, so it is found even when wrapped or run into other text. */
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
