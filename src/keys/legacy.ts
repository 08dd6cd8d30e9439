import { createSecretKey } from "node:crypto";
import { loadCrc } from "../lazy.js";
import type { Found } from "./found.js";

export const LEGACY_KEY = /(?<![\w+/=])[0-9a-f]{72}(?![\w+/=])/gi;

/** The key of an older MinIO dump: a CRC-32 of the 32 key bytes, then those bytes, in hex. */
export function parseLegacyKey(hex: string): Found {
  const bytes = Buffer.from(hex, "hex");
  const secret = bytes.subarray(4);
  if (loadCrc().crc32(secret) === bytes.readUInt32LE(0)) {
    return { kind: "key", key: createSecretKey(secret) };
  }
  return { kind: "damaged", what: "72-digit dump key (its check digits do not match)" };
}
