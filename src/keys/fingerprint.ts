import { createHash, createPublicKey, type KeyObject } from "node:crypto";

export function publicHalf(key: KeyObject): KeyObject {
  return key.type === "public" ? key : createPublicKey(key);
}

/** PKCS#1 for RSA, as the format and MinIO's tools have it, and SPKI for a signing key. */
export function publicEncoding(key: KeyObject): "pkcs1" | "spki" {
  return key.asymmetricKeyType === "rsa" ? "pkcs1" : "spki";
}

// Exporting costs OpenSSL up to a millisecond, and a rekey asks once for each archive.
const exported = new WeakMap<KeyObject, Buffer>();

export function publicDer(key: KeyObject): Buffer {
  const der =
    exported.get(key) ?? publicHalf(key).export({ type: publicEncoding(key), format: "der" });
  exported.set(key, der);
  return der;
}

export function fingerprintOfDer(der: Buffer): string {
  return createHash("sha256").update(der).digest("hex");
}

/** The hex SHA-256 of a key's public half: its PKCS#1 DER for RSA, its SPKI DER for Ed25519. */
export function fingerprint(key: KeyObject): string {
  return fingerprintOfDer(publicDer(key));
}

export function shortFingerprint(full: string): string {
  return full.slice(0, 16);
}
