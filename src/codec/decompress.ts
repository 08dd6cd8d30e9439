// Decompresses a stream in MinLZ's framing. The stream is a row of chunks, and each data chunk
// holds one "block" of content, which is stored as it is or compressed with MinLZ or zstd. Blocks
// decompress independently, so worker threads can share them.
import { EstreamError } from "../errors.js";
import {
  BATCH_SIZE,
  BUFFER_SIZE,
  GROUP_BUFFER_SIZE,
  GROUP_SIZE,
  release,
  takeBufferFor,
} from "../io/buffer-pool.js";
import { readFully, type Source } from "../io/source.js";
import { copyBytes, EMPTY, startsWith } from "../text/bytes.js";
import type { Work } from "../threads/pool.js";
import { inOrder, Task, WORTH_OFFERING } from "../threads/task.js";
import { expandBlock } from "./minlz-decode.js";
import {
  BLOCK_SIZE_BIAS,
  Chunk,
  CHUNK_HEAD_SIZE,
  corrupt,
  CRC_SIZE,
  MAGIC,
  maskedCrc,
  MAX_VARINT_SIZE,
  readVarint,
} from "./minlz-framing.js";
import { decodeFrame, frameFault } from "./zstd.js";

const MAX_SIZE_INDICATOR = 13;
const BLOCK_CHUNKS: number[] = [
  Chunk.uncompressed,
  Chunk.compressed,
  Chunk.compressedOwnCrc,
  Chunk.zstd,
  Chunk.largeZstd,
];

function checkCrc(chunk: Buffer, covered: Buffer): void {
  if (chunk.readUInt32LE(0) === maskedCrc(covered)) return;
  throw new EstreamError("checksum", "the compressed data is damaged: a block fails its CRC");
}

function decodeZstdBlock(frame: Buffer, block: Buffer, type: number): void {
  const fault = frameFault(frame, block.length, type === Chunk.zstd ? BATCH_SIZE : GROUP_SIZE);
  if (fault !== undefined) throw corrupt(fault);
  if (!decodeFrame(frame, block)) throw corrupt("a zstd frame does not decode");
}

/**
 * The task that decompresses one chunk into `block` and checks its CRC. It returns the block's
 * length, and throws if the chunk is damaged.
 */
export const expandWork: Work<{ type: number }, number> = {
  name: "expand",
  run({ type }, chunk, block) {
    const data = chunk.subarray(CRC_SIZE);
    const decode = type >= Chunk.zstd ? decodeZstdBlock : expandBlock;
    if (type === Chunk.compressedOwnCrc) checkCrc(chunk, data);
    if (type === Chunk.uncompressed) copyBytes(data, block, 0);
    else decode(data.subarray(readVarint(data)[1]), block, type);
    if (type !== Chunk.compressedOwnCrc) checkCrc(chunk, block);
    return block.length;
  },
};

/**
 * Checks the order and the sizes of the chunks in a MinLZ stream, or in several streams in a row.
 * Each chunk is checked here before it is decompressed.
 */
class ChunkOrder {
  private state: "start" | "open" | "closed" = "start";
  private maxBlockSize = 0;
  private total = 0;

  /**
   * Checks the next chunk. Returns the size of its decompressed content, or undefined for an
   * identifier or EOF chunk, which has no content.
   */
  accept(type: number, chunk: Buffer): number | undefined {
    if (type === Chunk.identifier) return void this.open(chunk);
    return type === Chunk.eof ? void this.close(chunk) : this.sizeOf(type, chunk);
  }

  finish(): void {
    if (this.state !== "closed") throw cutShort();
  }

  /**
   * Checks the type and length of a chunk that is not skippable. Call this before allocating memory
   * for the chunk.
   */
  checkHead(type: number, length: number): void {
    if (type === Chunk.identifier) {
      if (length !== MAGIC.length + 1) throw corrupt("its identifier has the wrong length");
    } else if (type === Chunk.eof) {
      if (length > MAX_VARINT_SIZE) throw corrupt("its EOF chunk is too long");
    } else if (!BLOCK_CHUNKS.includes(type)) {
      throw new EstreamError(
        "unsupported",
        `the compressed data has a chunk of unknown type ${type}`,
      );
    } else if (this.state !== "open") {
      throw corrupt("a block has no stream identifier before it");
    } else if (length < CRC_SIZE || length > CRC_SIZE + MAX_VARINT_SIZE + this.maxBlockSize) {
      throw corrupt("a chunk's length is out of range");
    }
  }

  private open(chunk: Buffer): void {
    if (this.state === "open") throw cutShort();
    const info = chunk[MAGIC.length];
    if (!startsWith(chunk, MAGIC) || info >= 0x40 || (info & 15) > MAX_SIZE_INDICATOR) {
      throw corrupt("its identifier is invalid");
    }
    this.maxBlockSize = 1 << ((info & 15) + BLOCK_SIZE_BIAS);
    this.state = "open";
  }

  /** Checks an EOF chunk. An EOF chunk with no identifier before it counts as an empty stream. */
  private close(chunk: Buffer): void {
    const [total, size] = chunk.length === 0 ? [this.total, 0] : readVarint(chunk);
    if (total !== this.total || size !== chunk.length) {
      throw corrupt(`it holds ${this.total} bytes, but its EOF chunk says otherwise`);
    }
    this.state = "closed";
    this.total = 0;
  }

  private sizeOf(type: number, chunk: Buffer): number {
    const data = chunk.subarray(CRC_SIZE);
    const [size, sizeWidth] = type === Chunk.uncompressed ? [data.length, 0] : readVarint(data);
    if (sizeWidth > 0 && (size === 0 || size < data.length - sizeWidth)) {
      throw corrupt("a block's size is impossibly small");
    }
    if (size > this.maxBlockSize) throw corrupt("a block is larger than its stream allows");
    this.total += size;
    return size;
  }
}

function cutShort(): EstreamError {
  return new EstreamError("truncated", "the compressed data is cut short");
}

/**
 * Provides the memory for one block after another. It uses a pooled buffer if the block fits in
 * one, and otherwise a large buffer of its own.
 */
class Scratch {
  private large = EMPTY;

  /**
   * Returns a buffer of `size` bytes. All sizes too large for the pool share the same memory, so
   * the caller must be done with one such buffer before it takes the next.
   */
  take(size: number): Buffer {
    if (size <= GROUP_BUFFER_SIZE) return takeBufferFor(size).subarray(0, size);
    if (size > this.large.length) this.large = Buffer.allocUnsafeSlow(size + (size >> 2));
    return this.large.subarray(0, size);
  }
}

function isSkippable(type: number): boolean {
  return (type >= Chunk.firstSkippable && type <= Chunk.lastSkippable) || type === Chunk.padding;
}

/** Reads and checks chunks, and yields a decompression task for each chunk that has content. */
async function* expandSteps(source: Source): AsyncGenerator<{ task: Task<number> }, void> {
  const order = new ChunkOrder();
  const [chunks, blocks] = [new Scratch(), new Scratch()];
  const head = Buffer.allocUnsafe(CHUNK_HEAD_SIZE);
  const readBody = async (length: number): Promise<Buffer> => {
    const body = chunks.take(length);
    if ((await readFully(source, body)) < length) throw cutShort();
    return body;
  };
  for (let read; (read = await readFully(source, head)) > 0;) {
    if (read < head.length) throw cutShort();
    const [type, length] = [head[0], head.readUIntLE(1, 3)];
    if (isSkippable(type)) {
      for (let left = length; left > 0; left -= BUFFER_SIZE)
        release(await readBody(Math.min(left, BUFFER_SIZE)));
      continue;
    }
    order.checkHead(type, length);
    const chunk = await readBody(length);
    const size = order.accept(type, chunk);
    if (size === undefined) {
      release(chunk);
      continue;
    }
    const task = Task.of(expandWork, { type }, chunk, blocks.take(size));
    yield { task: size >= WORTH_OFFERING ? task.offer() : task };
  }
  order.finish();
}

/**
 * Yields the decompressed blocks of a MinLZ stream, and throws if the stream is damaged or cut
 * short. A block may be larger than a pooled buffer, and is then valid only until the caller asks
 * for the next block.
 */
export async function* decompress(source: Source): AsyncGenerator<Buffer, void> {
  for await (const { task } of inOrder(expandSteps(source))) {
    const { input, output, result } = task;
    release(input);
    if (result > 0) yield output.subarray(0, result);
    else release(output);
  }
}

/**
 * Decompresses a MinLZ stream that is wholly in memory into `target`, and returns the part that it
 * filled. If `target` is too small, or the stream is damaged or has skippable chunks, it either
 * returns undefined or throws. `decompress` handles all of those cases.
 */
export function decompressWhole(packed: Buffer, target: Buffer): Buffer | undefined {
  const order = new ChunkOrder();
  let filled = 0;
  for (let at = 0; at < packed.length;) {
    const [type, length] = [packed[at], packed.readUIntLE(at + 1, 3)];
    order.checkHead(type, length);
    const chunk = packed.subarray(at + CHUNK_HEAD_SIZE, (at += CHUNK_HEAD_SIZE + length));
    const size = order.accept(type, chunk);
    if (chunk.length < length || filled + (size ?? 0) > target.length) return undefined;
    if (size !== undefined)
      expandWork.run({ type }, chunk, target.subarray(filled, (filled += size)));
  }
  order.finish();
  return target.subarray(0, filled);
}
