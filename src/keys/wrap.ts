import {
  constants,
  createPublicKey,
  type KeyObject,
  privateDecrypt,
  publicEncrypt,
} from "node:crypto";
import { EstreamError } from "../errors.js";
import { DATA_KEY_SIZE, type WrappedKey } from "../format/blocks.js";
import { fingerprint, publicDer, shortFingerprint } from "./fingerprint.js";

const OAEP = { padding: constants.RSA_PKCS1_OAEP_PADDING, oaepHash: "sha512" };

export function wrapKey(dataKey: Buffer, recipient: KeyObject): WrappedKey {
  const publicKey = publicDer(recipient);
  try {
    return { publicKey, wrapped: publicEncrypt({ key: recipient, ...OAEP }, dataKey) };
  } catch (cause) {
    const name = shortFingerprint(fingerprint(recipient));
    throw new EstreamError("bad-key", `${name} is not a valid RSA public key`, { cause });
  }
}

export function unwrapKey(wrapped: Buffer, identity: KeyObject): Buffer | undefined {
  try {
    const dataKey = privateDecrypt({ key: identity, ...OAEP }, wrapped);
    return dataKey.length === DATA_KEY_SIZE ? dataKey : undefined;
  } catch {
    return undefined;
  }
}

export function storedPublicKey(der: Buffer): KeyObject {
  try {
    return createPublicKey({ key: der, format: "der", type: "pkcs1" });
  } catch (cause) {
    throw new EstreamError("malformed", "a key block's public key is not PKCS#1", { cause });
  }
}
