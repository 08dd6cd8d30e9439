import {
  createHash,
  createPublicKey,
  type KeyExportOptions,
  type KeyObject,
  type X509Certificate,
} from "node:crypto";
import { attempt, EstreamError } from "../errors.js";
import { isPostQuantum, isPrivate, rawKey } from "./age-keys.js";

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
  | { kind: "other"; what: string; hint?: string; revokes?: KeyObject }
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

const HINTS_BY_FINGERPRINT: Record<string, string> = {
  "62f2729f8373c3a0f012a4b47b81e73cd5581525ff9d4ea4637f0e47aa186b74":
    "that is MinIO's own key: a dump's cluster.info is for MinIO alone, and --skip-locked passes over it",
  "74951478965ac73ab9e0c3cfd533b009cc8864875425ef965b407cf65809e96f":
    "that is MinIO's own key; give mc your support_public.pem and take the dump again",
};

/** Explains a stream that is locked because it is for one of MinIO's two support keys. */
export function minioKeyHint(recipients: readonly string[]): string | undefined {
  return recipients.map((recipient) => HINTS_BY_FINGERPRINT[recipient]).find(Boolean);
}
