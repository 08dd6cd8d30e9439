// Compresses a stream's content into chunks in MinLZ's framing, with MinLZ or zstd inside each chunk.
// It also turns the compression options into a codec.
import { EstreamError } from "../errors.js";
import type { Batches } from "../io/batches.js";
import { BATCH_SIZE, GROUP_SIZE, release, takeBuffer } from "../io/buffer-pool.js";
import { copyBytes } from "../text/bytes.js";
import { quote } from "../text/messages.js";
import type { Work } from "../threads/pool.js";
import { inOrder, Task, WORTH_OFFERING } from "../threads/task.js";
import { compressBlock, MAX_ENCODED_BLOCK } from "./minlz-encode.js";
import {
  BLOCK_SIZE_BIAS,
  Chunk,
  CHUNK_HEAD_SIZE,
  CRC_SIZE,
  MAGIC,
  maskedCrc,
  writeVarint,
} from "./minlz-framing.js";
import { DEFAULT_ZSTD_LEVEL, encodeFrame, loadZstd, MAX_ZSTD_LEVEL } from "./zstd.js";

/** The algorithm that compresses each chunk. The framing around the chunks is MinLZ's for both. */
export type Codec = { name: "minlz" } | { name: "zstd"; level: number };

/** Writes a chunk's header in front of its body, which is already in `target`. Returns the chunk's end. */
function closeChunk(target: Buffer, start: number, type: number, end: number): number {
  target[start] = type;
  target.writeUIntLE(end - start - CHUNK_HEAD_SIZE, start + 1, 3);
  return end;
}

function writeIdentifier(target: Buffer, block: Buffer): number {
  target.set(MAGIC, CHUNK_HEAD_SIZE);
  const sizeAt = CHUNK_HEAD_SIZE + MAGIC.length;
  target[sizeAt] =
    Math.log2(block.length > MAX_ENCODED_BLOCK ? GROUP_SIZE : MAX_ENCODED_BLOCK) - BLOCK_SIZE_BIAS;
  return closeChunk(target, 0, Chunk.identifier, sizeAt + 1);
}

function writeBlock(target: Buffer, start: number, block: Buffer, codec: Codec): number {
  const dataAt = start + CHUNK_HEAD_SIZE + CRC_SIZE;
  target.writeUInt32LE(maskedCrc(block), start + CHUNK_HEAD_SIZE);
  const encodedAt = writeVarint(target, dataAt, block.length);
  const encoded = target.subarray(encodedAt);
  const isZstd = codec.name === "zstd";
  const size = isZstd ? encodeFrame(block, encoded, codec.level) : compressBlock(block, encoded);
  const type = !isZstd
    ? Chunk.compressed
    : block.length > BATCH_SIZE
      ? Chunk.largeZstd
      : Chunk.zstd;
  if (size > 0) return closeChunk(target, start, type, encodedAt + size);
  copyBytes(block, target, dataAt);
  return closeChunk(target, start, Chunk.uncompressed, dataAt + block.length);
}

function writeEof(target: Buffer, start: number, total: number): number {
  return closeChunk(target, start, Chunk.eof, writeVarint(target, start + CHUNK_HEAD_SIZE, total));
}

/** The task that compresses one batch into a chunk. It returns the number of bytes that it wrote. */
export const compressWork: Work<{ first: boolean; codec: Codec }, number> = {
  name: "compress",
  run: ({ first, codec }, block, target) =>
    writeBlock(target, first ? writeIdentifier(target, block) : 0, block, codec),
};

/**
 * Compresses `content` as a complete stream, in one call, and returns the part of `target` that holds
 * it. The content may be up to one batch, or with zstd up to one group. `target` must be as large as a
 * pooled buffer for that size.
 */
export function compressWhole(content: Buffer, target: Buffer, codec: Codec): Buffer {
  const end =
    content.length > 0 ? writeBlock(target, writeIdentifier(target, content), content, codec) : 0;
  return target.subarray(0, writeEof(target, end, content.length));
}

/**
 * Yields `input` as a compressed stream, with one chunk for each batch. Workers compress the larger
 * batches.
 */
export async function* compress(input: Batches, codec: Codec): AsyncGenerator<Buffer, void> {
  let total = 0;
  async function* steps(): AsyncGenerator<{ task: Task<number> }> {
    for await (const block of input) {
      const task = Task.of(compressWork, { first: total === 0, codec }, block, takeBuffer());
      total += block.length;
      yield { task: block.length >= WORTH_OFFERING ? task.offer() : task };
    }
  }
  for await (const { task } of inOrder(steps())) {
    const chunk = task.output.subarray(0, task.result);
    release(task.input);
    yield chunk;
  }
  const buffer = takeBuffer();
  yield buffer.subarray(0, writeEof(buffer, 0, total));
}

export interface CompressionOptions {
  /** Compress with MinLZ. madmin-go before v4.10.1 does not read that. */
  compress?: boolean;
  /** Compress with zstd, which is about a third smaller. madmin-go does not read that. */
  zstd?: boolean;
  /** zstd's level, from 1 to 22. Default 3. */
  level?: number;
}

/**
 * Returns the codec that `options` choose, or false for no compression. `defaults` fill in what
 * `options` leave unset. Throws a usage error for a bad level or for options that conflict.
 */
export function codecFrom(
  options: CompressionOptions,
  defaults: CompressionOptions = {},
): Codec | false {
  if (options.compress && options.zstd)
    throw new EstreamError("usage", "compress cannot be used with zstd");
  // A stream's own `compress`, true or false, overrules the archive's `zstd`.
  const zstd = options.zstd ?? (options.compress === undefined && defaults.zstd);
  if (!zstd) {
    if (options.level !== undefined)
      throw new EstreamError("usage", "a level needs zstd, as MinLZ has only one", {
        hint: "add --zstd, or in the library zstd: true",
      });
    return (options.compress ?? defaults.compress) ? { name: "minlz" } : false;
  }
  const level = options.level ?? defaults.level ?? DEFAULT_ZSTD_LEVEL;
  if (!Number.isInteger(level) || level < 1 || level > MAX_ZSTD_LEVEL) {
    throw new EstreamError(
      "usage",
      `the level must be a whole number from 1 to ${MAX_ZSTD_LEVEL}, not ${quote(String(level))}`,
    );
  }
  // Loading zstd here reports a missing one before anything is read or written.
  loadZstd();
  return { name: "zstd", level };
}
