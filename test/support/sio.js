// RSA-OAEP and sio, written plainly from docs/format.md.
import { createCipheriv, createPublicKey, privateDecrypt, publicEncrypt } from "node:crypto";
import { block, ID, NONE } from "./forge.js";

export const unwrap = (keyBlock, key) =>
  privateDecrypt({ key, oaepHash: "sha512" }, keyBlock.fields.slice(0, 2).at(-1));

export function keyBlock(secret, key) {
  const der = createPublicKey(key).export({ type: "pkcs1", format: "der" });
  return block(ID.key, der, publicEncrypt({ key, oaepHash: "sha512" }, secret));
}

function gcm(secret, nonce, counter, aad, plaintext) {
  const iv = Buffer.concat([nonce], 12);
  iv.writeUInt32LE(counter, 8);
  const cipher = createCipheriv("aes-256-gcm", secret, iv).setAAD(aad);
  return Buffer.concat([cipher.update(plaintext), cipher.final(), cipher.getAuthTag()]);
}

export function sio(secret, nonce, content) {
  const plaintext = Buffer.from(content);
  const streamTag = gcm(secret, nonce, 0, NONE, NONE);
  const count = Math.max(1, Math.ceil(plaintext.length / 16384));
  const fragments = Array.from({ length: count }, (_, index) => {
    const aad = Buffer.concat([Buffer.of(index === count - 1 ? 0x80 : 0), streamTag]);
    return gcm(
      secret,
      nonce,
      index + 1,
      aad,
      plaintext.subarray(index * 16384, (index + 1) * 16384),
    );
  });
  return Buffer.concat(fragments);
}
