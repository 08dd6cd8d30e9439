import type { Batches } from "../io/batches.js";
import { release, takeSlab } from "../io/pool.js";
import { END, type Pause, WAIT } from "../io/source.js";
import { encodeBlock, MAX_ENCODED_BLOCK } from "./encode-block.js";
import {
  BLOCK_SIZE_BIAS,
  Chunk,
  CHUNK_HEAD_SIZE,
  CRC_SIZE,
  MAGIC,
  maskedCrc,
  writeVarint,
} from "./framing.js";

/** Puts the head before a body that is already in place, and returns the chunk's end. */
function closeChunk(target: Buffer, start: number, type: number, end: number): number {
  target[start] = type;
  target.writeUIntLE(end - start - CHUNK_HEAD_SIZE, start + 1, 3);
  return end;
}

function writeIdentifier(target: Buffer): number {
  target.set(MAGIC, CHUNK_HEAD_SIZE);
  const sizeAt = CHUNK_HEAD_SIZE + MAGIC.length;
  target[sizeAt] = Math.log2(MAX_ENCODED_BLOCK) - BLOCK_SIZE_BIAS;
  return closeChunk(target, 0, Chunk.identifier, sizeAt + 1);
}

function writeBlock(target: Buffer, start: number, block: Buffer): number {
  const dataAt = start + CHUNK_HEAD_SIZE + CRC_SIZE;
  target.writeUInt32LE(maskedCrc(block), start + CHUNK_HEAD_SIZE);
  const operationsAt = writeVarint(target, dataAt, block.length);
  const size = encodeBlock(block, target.subarray(operationsAt));
  if (size > 0) return closeChunk(target, start, Chunk.compressed, operationsAt + size);
  target.set(block, dataAt);
  return closeChunk(target, start, Chunk.uncompressed, dataAt + block.length);
}

/** A MinLZ stream with one block for each batch of the input. */
export class Compressor implements Batches {
  private total = 0;
  private ended = false;

  constructor(private readonly input: Batches) {}

  take(): Buffer | Pause {
    if (this.ended) return END;
    const block = this.input.take();
    if (block === WAIT) return WAIT;
    const slab = takeSlab();
    if (block === END) {
      this.ended = true;
      const end = writeVarint(slab, CHUNK_HEAD_SIZE, this.total);
      return slab.subarray(0, closeChunk(slab, 0, Chunk.eof, end));
    }
    const end = writeBlock(slab, this.total === 0 ? writeIdentifier(slab) : 0, block);
    this.total += block.length;
    release(block);
    return slab.subarray(0, end);
  }

  wait(): Promise<void> {
    return this.input.wait();
  }
}
