import { generateKeyPairSync, type KeyObject } from "node:crypto";
import { EstreamError } from "../errors.js";
import { MAX_RSA_BITS } from "../format/limits.js";
import { exportPublic } from "./fingerprint.js";
import { MIN_RSA_BITS } from "./select.js";

export type KeyType = "rsa" | "ed25519";

export function generateKey(type: KeyType, bits = 3072): KeyObject {
  if (type === "ed25519") return generateKeyPairSync("ed25519").privateKey;
  if (bits < MIN_RSA_BITS || bits > MAX_RSA_BITS || bits % 8 !== 0) {
    const range = `${MIN_RSA_BITS} to ${MAX_RSA_BITS}`;
    throw new EstreamError("usage", `an RSA key takes ${range} bits, in steps of 8, not ${bits}`);
  }
  return generateKeyPairSync("rsa", { modulusLength: bits }).privateKey;
}

export function publicPem(key: KeyObject): string {
  return exportPublic(key, "pem").toString();
}

export function privatePem(key: KeyObject, passphrase?: Buffer): string {
  // PKCS#1's own encryption derives its key with one round of MD5, so a protected key is PKCS#8.
  const type = key.asymmetricKeyType === "rsa" && !passphrase ? "pkcs1" : "pkcs8";
  const protection = passphrase ? { cipher: "aes-256-cbc", passphrase } : {};
  return key.export({ type, format: "pem", ...protection }).toString();
}
