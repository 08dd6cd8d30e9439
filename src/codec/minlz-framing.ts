// This folder implements the MinLZ specification v1.0, without its Snappy fallback, and with one
// chunk type of our own, for zstd.
import { EstreamError } from "../errors.js";
import { crc32c } from "./checksums.js";

export const Chunk = {
  uncompressed: 0x01,
  compressed: 0x02,
  /** As `compressed`, but the CRC is of the compressed bytes. */
  compressedOwnCrc: 0x03,
  eof: 0x20,
  firstSkippable: 0x40,
  lastSkippable: 0xbf,
  /** As `compressed`, but a zstd frame follows the size. It is user-defined and non-skippable. */
  zstd: 0xda,
  /** As `zstd`, for a block past 1 MiB, which the readers of format 3 must not take for damage. */
  largeZstd: 0xdb,
  padding: 0xfe,
  identifier: 0xff,
} as const;

export const CHUNK_HEAD_SIZE = 4;
export const CRC_SIZE = 4;
export const MAX_VARINT_SIZE = 10;
export const MAGIC = Buffer.from("MinLz");
/** The identifier holds log2 of the largest block, less this. */
export const BLOCK_SIZE_BIAS = 10;

export function maskedCrc(bytes: Buffer): number {
  const sum = crc32c(bytes);
  return (((sum >>> 15) | (sum << 17)) + 0xa282ead8) >>> 0;
}

export function corrupt(what: string): EstreamError {
  return new EstreamError("malformed", `the compressed data is damaged: ${what}`);
}

/** Returns the value and its encoded size. */
export function readVarint(bytes: Buffer): [value: number, size: number] {
  let value = 0;
  for (let at = 0; at < Math.min(bytes.length, MAX_VARINT_SIZE); at++) {
    value += (bytes[at] & 0x7f) * 2 ** (7 * at);
    if (bytes[at] < 0x80) return [value, at + 1];
  }
  throw corrupt("a size is not a valid varint");
}

/** Returns where the varint ends. */
export function writeVarint(target: Buffer, start: number, value: number): number {
  let at = start;
  let rest = value;
  for (; rest >= 0x80; rest = Math.floor(rest / 0x80)) target[at++] = (rest % 0x80) | 0x80;
  target[at] = rest;
  return at + 1;
}

// The ranges of a block's operations, shared by the encoder and the decoder.

export const MIN_MATCH = 4;
export const COPY1_MAX_OFFSET = 1024;
export const COPY2_MIN_OFFSET = 64;
export const COPY2_MAX_OFFSET = COPY2_MIN_OFFSET + 0xffff;
export const COPY3_MIN_OFFSET = 0x10000;

/** A literal or repeat length from here on takes extra bytes, and they count from here. */
export const LONG_RUN = 30;
/** The same for copy1, and for copy2 and copy3. */
export const LONG_COPY1 = 18;
export const LONG_COPY = 64;

export function viewOf(bytes: Buffer): DataView {
  return new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
}
