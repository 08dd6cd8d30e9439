// zstd for one block at a time. It loads on first use, on each thread that needs it.
import { EstreamError, ioError } from "../errors.js";
import { lazy } from "../lazy.js";
import { copyBytes } from "../text/bytes.js";
import { MAX_ZSTD_BLOCK, nodeZstd, wasmZstd, type ZstdProvider } from "./zstd-providers.js";

export const DEFAULT_ZSTD_LEVEL = 3;
export const MAX_ZSTD_LEVEL = 22;

/** Fails with `io`, as the archive is not at fault and salvage must not pass over its streams. */
export const loadZstd = lazy((): ZstdProvider => {
  try {
    return nodeZstd() ?? wasmZstd();
  } catch (cause) {
    const { message } = ioError("cannot load zstd", cause);
    throw new EstreamError("io", message, {
      hint: "use Node 22.15 or later, which has zstd built in; an older one needs WebAssembly and the package @bokuweb/zstd-wasm, which a bundle does not hold",
      cause,
    });
  }
});

/** Writes a frame for `block`, and returns its size, or 0 if it would be no smaller than the block. */
export function encodeFrame(block: Buffer, output: Buffer, level: number): number {
  try {
    const frame = loadZstd().compress(block, level);
    return frame.length < block.length ? copyBytes(frame, output, 0) : 0;
  } catch (error) {
    throw ioError("cannot compress with zstd", error);
  }
}

/** Returns whether the frame filled `block` exactly. It must pass `frameFault`, and be no longer than `block`. */
export function decodeFrame(frame: Buffer, block: Buffer): boolean {
  try {
    const content = loadZstd().decompress(frame, block.length);
    if (content?.length !== block.length) return false;
    copyBytes(content, block, 0);
    return true;
  } catch (error) {
    throw ioError("cannot decompress zstd", error);
  }
}

// Checks the outline of a zstd frame (RFC 8878) before a decoder sees it. A decoder allocates what a
// header asks for, and decoders differ on what may follow a frame.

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
