// Holds the constants and helpers of the MinLZ format that compression and decompression share. We
// implement version 1.0 of its specification without the Snappy fallback, and add two chunk types
// of our own for zstd.
import { EstreamError } from "../errors.js";
import { crc32c } from "./checksums.js";

/** The type bytes of the chunks in a MinLZ stream. */
export const Chunk = {
  uncompressed: 0x01,
  compressed: 0x02,
  /** The same as `compressed`, except that the CRC covers the compressed bytes, not the content. */
  compressedOwnCrc: 0x03,
  eof: 0x20,
  firstSkippable: 0x40,
  lastSkippable: 0xbf,
  /**
   * The same as `compressed`, except that a zstd frame follows the size. The number is in the range
   * that MinLZ leaves for user-defined chunks which a reader may not skip.
   */
  zstd: 0xda,
  /**
   * The same as `zstd`, for content larger than 1 MiB. It has its own type so that older releases
   * report it as unsupported. They would report so large a `zstd` chunk as damaged.
   */
  largeZstd: 0xdb,
  padding: 0xfe,
  identifier: 0xff,
} as const;

export const CHUNK_HEAD_SIZE = 4;
export const CRC_SIZE = 4;
export const MAX_VARINT_SIZE = 10;
export const MAGIC = Buffer.from("MinLz");
/** A stream's identifier chunk stores the largest block size as its log2 minus this number. */
export const BLOCK_SIZE_BIAS = 10;

/** Returns the CRC-32C of `bytes`, rotated and offset as MinLZ stores it. */
export function maskedCrc(bytes: Buffer): number {
  const sum = crc32c(bytes);
  return (((sum >>> 15) | (sum << 17)) + 0xa282ead8) >>> 0;
}

/** Returns the error for damaged compressed data. `what` says what is wrong with it. */
export function corrupt(what: string): EstreamError {
  return new EstreamError("malformed", `the compressed data is damaged: ${what}`);
}

/**
 * Decodes the varint at the start of `bytes`, and returns its value and its size in bytes. Throws
 * if there is no valid varint.
 */
export function readVarint(bytes: Buffer): [value: number, size: number] {
  let value = 0;
  for (let at = 0; at < Math.min(bytes.length, MAX_VARINT_SIZE); at++) {
    value += (bytes[at] & 0x7f) * 2 ** (7 * at);
    if (bytes[at] < 0x80) return [value, at + 1];
  }
  throw corrupt("a size is not a valid varint");
}

/** Writes `value` as a varint at `start`, and returns the position after it. */
export function writeVarint(target: Buffer, start: number, value: number): number {
  let at = start;
  let rest = value;
  for (; rest >= 0x80; rest = Math.floor(rest / 0x80)) target[at++] = (rest % 0x80) | 0x80;
  target[at] = rest;
  return at + 1;
}

// These are the limits on lengths and offsets in a block's operations. MinLZ has three encodings of
// a copy, called copy1, copy2 and copy3, for ever larger offsets.

export const MIN_MATCH = 4;
export const COPY1_MAX_OFFSET = 1024;
export const COPY2_MIN_OFFSET = 64;
export const COPY2_MAX_OFFSET = COPY2_MIN_OFFSET + 0xffff;
export const COPY3_MIN_OFFSET = 0x10000;

/**
 * A literal or repeat operation of this length or more stores its length in extra bytes, as the
 * amount by which it exceeds this number.
 */
export const LONG_RUN = 30;
/**
 * A copy1 longer than `LONG_COPY1`, or a copy2 or copy3 longer than `LONG_COPY`, stores the rest of
 * its length in extra bytes.
 */
export const LONG_COPY1 = 18;
export const LONG_COPY = 64;

export function viewOf(bytes: Buffer): DataView {
  return new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
}
