// age's own two kinds of key.
import { createPublicKey, type KeyObject } from "node:crypto";
import {
  ageText,
  isPostQuantum,
  isPrivate,
  parseAgeKey,
  postQuantumRecipient,
} from "../age-keys.js";
import { publicHalf } from "../fingerprint.js";
import { decryptAgeFile, encryptAgeFile, loadAge } from "./age-file.js";
import type { KeyPairKind } from "./wrapper.js";

export function readSpki(key: Buffer): KeyObject {
  return createPublicKey({ key, format: "der", type: "spki" });
}

export const x25519Kind: KeyPairKind = {
  readPublic: readSpki,
  wrap: (dataKey, recipient) => encryptAgeFile(dataKey, ageText(recipient)),
  unwrap: (wrapped, identity) => decryptAgeFile(wrapped, ageText(identity)),
};

export const postQuantumKind: KeyPairKind = { ...x25519Kind, readPublic: postQuantumRecipient };

/** As `publicHalf`, and for a post-quantum key too, which takes the age package. */
export async function derivePublic(key: KeyObject): Promise<KeyObject> {
  if (!isPostQuantum(key) || !isPrivate(key)) return publicHalf(key);
  return parseAgeKey(await (await loadAge()).identityToRecipient(ageText(key)));
}
