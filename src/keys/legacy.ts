import { createSecretKey } from "node:crypto";
import type * as zlib from "node:zlib";
import { lazyRequire } from "../lazy.js";
import type { Found } from "./found.js";

export const LEGACY_KEY = /(?<![\w+/=])[0-9a-f]{72}(?![\w+/=])/gi;

const loadZlib = lazyRequire<typeof zlib>("node:zlib");

/** Little endian. Every Node has it at the end of a gzip file, and only later ones as a call. */
function crc32(bytes: Buffer): Buffer {
  return loadZlib().gzipSync(bytes).subarray(-8, -4);
}

/** The key of an older MinIO dump: a CRC-32 of the 32 key bytes, then those bytes, in hex. */
export function parseLegacyKey(hex: string): Found {
  const bytes = Buffer.from(hex, "hex");
  const secret = bytes.subarray(4);
  if (crc32(secret).equals(bytes.subarray(0, 4))) {
    return { kind: "key", key: createSecretKey(secret) };
  }
  return { kind: "damaged", what: "72-digit dump key (its check digits do not match)" };
}
