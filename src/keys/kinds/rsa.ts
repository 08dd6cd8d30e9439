import { constants, createPublicKey, privateDecrypt, publicEncrypt } from "node:crypto";
import type { KeyPairKind } from "./wrapper.js";

const OAEP = { padding: constants.RSA_PKCS1_OAEP_PADDING, oaepHash: "sha512" };

export const rsaKind: KeyPairKind = {
  readPublic: (key) => createPublicKey({ key, format: "der", type: "pkcs1" }),
  wrap: (dataKey, key) => publicEncrypt({ key, ...OAEP }, dataKey),
  unwrap: (wrapped, key) => privateDecrypt({ key, ...OAEP }, wrapped),
};
