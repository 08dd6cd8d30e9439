import { createHash, createPublicKey, type KeyExportOptions, type KeyObject } from "node:crypto";
import { EstreamError } from "../errors.js";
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
