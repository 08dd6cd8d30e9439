import { createCipheriv, createDecipheriv } from "node:crypto";
import { TAG_SIZE } from "./cipher.js";

export function gcmSeal(key: Buffer, iv: Buffer, aad: Buffer, plaintext: Buffer): [Buffer, Buffer] {
  const cipher = createCipheriv("aes-256-gcm", key, iv).setAAD(aad);
  const ciphertext = cipher.update(plaintext);
  cipher.final();
  return [ciphertext, cipher.getAuthTag()];
}

/** `sealed` is ciphertext, then tag. Gives undefined unless it authenticates. */
export function gcmOpen(key: Buffer, iv: Buffer, aad: Buffer, sealed: Buffer): Buffer | undefined {
  if (sealed.length < TAG_SIZE) return undefined;
  const decipher = createDecipheriv("aes-256-gcm", key, iv).setAAD(aad);
  decipher.setAuthTag(sealed.subarray(-TAG_SIZE));
  const plaintext = decipher.update(sealed.subarray(0, -TAG_SIZE));
  try {
    decipher.final();
    return plaintext;
  } catch {
    return undefined;
  }
}
