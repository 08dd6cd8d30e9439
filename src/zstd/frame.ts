// Checks the outline of a zstd frame (RFC 8878) before a decoder sees it. A decoder allocates what a
// header asks for, and decoders differ on what may follow a frame.
import { MAX_ZSTD_BLOCK } from "./provider.js";

const MAGIC = 0xfd2fb528;
const DESCRIPTOR_AT = 4;
/** The bits of the frame header's descriptor. The top two give the width of the content size. */
const [DICTIONARY_ID, HAS_CHECKSUM, SINGLE_SEGMENT] = [0x03, 0x04, 0x20];
const CHECKSUM_SIZE = 4;
const BLOCK_HEAD_SIZE = 3;
const RLE_BLOCK = 1;

function windowSize(descriptor: number): number {
  return 2 ** (10 + (descriptor >> 3)) * (1 + (descriptor & 7) / 8);
}

function contentSize(field: Buffer): number {
  const value = field.reduceRight((sum, byte) => sum * 256 + byte, 0);
  return field.length === 2 ? value + 256 : value;
}

/** Where the frame's last block ends, or Infinity if there is no last one. */
function endOfBlocks(frame: Buffer, start: number): number {
  for (let at = start; at + BLOCK_HEAD_SIZE <= frame.length;) {
    const head = frame.readUIntLE(at, BLOCK_HEAD_SIZE);
    at += BLOCK_HEAD_SIZE + (((head >> 1) & 3) === RLE_BLOCK ? 1 : head >> 3);
    if (head & 1) return at;
  }
  return Infinity;
}

/** Why `frame` is not exactly one frame that decodes within `size` bytes of memory, if it is not. */
export function frameFault(frame: Buffer, size: number): string | undefined {
  if (size > MAX_ZSTD_BLOCK) return "a zstd block is larger than 1 MiB";
  if (frame.length <= DESCRIPTOR_AT || frame.readUInt32LE(0) !== MAGIC)
    return "a zstd chunk holds no zstd frame";
  const descriptor = frame[DESCRIPTOR_AT];
  if (descriptor & DICTIONARY_ID) return "a zstd frame needs a dictionary";
  // A single segment's window is its content. Any other frame states a window first.
  const isSingle = (descriptor & SINGLE_SEGMENT) !== 0;
  const sizeAt = DESCRIPTOR_AT + (isSingle ? 1 : 2);
  const blocksAt = sizeAt + [isSingle ? 1 : 0, 2, 4, 8][descriptor >> 6];
  const end = endOfBlocks(frame, blocksAt) + (descriptor & HAS_CHECKSUM ? CHECKSUM_SIZE : 0);
  if (end !== frame.length) return "a zstd frame does not end where its chunk does";
  if (contentSize(frame.subarray(sizeAt, blocksAt)) !== size)
    return "a zstd frame does not state its block's size";
  if (!isSingle && windowSize(frame[DESCRIPTOR_AT + 1]) > size)
    return "a zstd frame's window is larger than its block";
  return undefined;
}
