import { EstreamError } from "../errors.js";
import { BatchSource } from "../io/batches.js";
import { BUFFER_SIZE, release, takeBuffer } from "../io/buffer-pool.js";
import { END, type Pause, type Source, WAIT } from "../io/source.js";
import { copyBytes, EMPTY, startsWith } from "../text/bytes.js";
import type { Work } from "../threads/task-queue.js";
import { InOrder, Task, WORTH_OFFERING } from "../threads/task.js";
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
];

function checkCrc(chunk: Buffer, covered: Buffer): void {
  if (chunk.readUInt32LE(0) === maskedCrc(covered)) return;
  throw new EstreamError("checksum", "the compressed data is damaged: a block fails its CRC");
}

function decodeZstdBlock(frame: Buffer, block: Buffer): void {
  const fault = frameFault(frame, block.length);
  if (fault !== undefined) throw corrupt(fault);
  if (!decodeFrame(frame, block)) throw corrupt("a zstd frame does not decode");
}

/** Checks a chunk, and fills `block` with its bytes. */
export const expandWork: Work<{ type: number }, number> = {
  name: "expand",
  run({ type }, chunk, block) {
    const data = chunk.subarray(CRC_SIZE);
    const decode = type === Chunk.zstd ? decodeZstdBlock : expandBlock;
    if (type === Chunk.compressedOwnCrc) checkCrc(chunk, data);
    if (type === Chunk.uncompressed) copyBytes(data, block, 0);
    else decode(data.subarray(readVarint(data)[1]), block);
    if (type !== Chunk.compressedOwnCrc) checkCrc(chunk, block);
    return block.length;
  },
};

/** The bytes of a MinLZ stream, or of several in a row. Each block is checked before it is given. */
export class Decompressor implements Source {
  private readonly chunks: ChunkReader;
  private readonly steps: InOrder<{ task: Task<number> }>;
  private readonly scratch = new Scratch();
  private readonly blocks = new BatchSource({
    take: () => this.nextBlock(),
    wait: () => this.steps.wait(),
  });
  private state: "start" | "open" | "closed" = "start";
  private maxBlockSize = 0;
  private total = 0;

  constructor(source: Source) {
    this.chunks = new ChunkReader(source, (type, length) => this.checkHead(type, length));
    this.steps = new InOrder(() => this.produce(), source);
  }

  read(target: Buffer, start: number, length: number): number {
    return this.blocks.read(target, start, length);
  }

  wait(): Promise<void> {
    return this.blocks.wait();
  }

  private nextBlock(): Buffer | Pause {
    for (;;) {
      const step = this.steps.next();
      if (typeof step === "number") return step;
      const { input, output, result } = step.task;
      release(input);
      if (result > 0) return output.subarray(0, result);
      release(output);
    }
  }

  private produce(): { task: Task<number> } | Pause {
    for (;;) {
      const chunk = this.chunks.next();
      if (chunk === END && this.state !== "closed") throw cutShort();
      if (typeof chunk === "number") return chunk;
      const { type } = this.chunks;
      if (type === Chunk.identifier) this.open(chunk);
      else if (type === Chunk.eof) this.close(chunk);
      else return { task: this.expand(type, chunk) };
      release(chunk);
    }
  }

  private checkHead(type: number, length: number): void {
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

  /** An EOF chunk with no identifier before it is a whole, empty stream. */
  private close(chunk: Buffer): void {
    const [total, size] = chunk.length === 0 ? [this.total, 0] : readVarint(chunk);
    if (total !== this.total || size !== chunk.length) {
      throw corrupt(`it holds ${this.total} bytes, but its EOF chunk says otherwise`);
    }
    this.state = "closed";
    this.total = 0;
  }

  private expand(type: number, chunk: Buffer): Task<number> {
    const data = chunk.subarray(CRC_SIZE);
    const [size, sizeWidth] = type === Chunk.uncompressed ? [data.length, 0] : readVarint(data);
    if (sizeWidth > 0 && (size === 0 || size < data.length - sizeWidth)) {
      throw corrupt("a block's size is impossibly small");
    }
    if (size > this.maxBlockSize) throw corrupt("a block is larger than its stream allows");
    this.total += size;
    const task = Task.of(expandWork, { type }, chunk, this.scratch.take(size));
    return size >= WORTH_OFFERING ? task.offer() : task;
  }
}

export function cutShort(): EstreamError {
  return new EstreamError("truncated", "the compressed data is cut short");
}

/** Lends memory for one block after another: a pooled buffer, unless something larger is needed. */
export class Scratch {
  private large = EMPTY;

  /** Only one buffer that is larger than a pooled buffer may be out at a time. */
  take(size: number): Buffer {
    if (size <= BUFFER_SIZE) return takeBuffer().subarray(0, size);
    if (size > this.large.length) this.large = Buffer.allocUnsafeSlow(size + (size >> 2));
    return this.large.subarray(0, size);
  }
}

/** Cuts a MinLZ stream into chunks, and drops the skippable ones as they pass. */
export class ChunkReader {
  type = 0;
  private readonly head = Buffer.allocUnsafe(CHUNK_HEAD_SIZE);
  private readonly scratch = new Scratch();
  private body: Buffer | undefined;
  private filled = 0;
  private toSkip = 0;

  /** `checkHead` sees each chunk that is not skippable, before any memory is set aside for it. */
  constructor(
    private readonly source: Source,
    private readonly checkHead: (type: number, length: number) => void,
  ) {}

  /** The next chunk's body, for the caller to release. */
  next(): Buffer | Pause {
    for (;;) {
      const target = this.body ?? this.head;
      while (this.filled < target.length) {
        const read = this.source.read(target, this.filled, target.length - this.filled);
        if (read === WAIT) return WAIT;
        if (read === END) return this.end();
        this.filled += read;
      }
      this.filled = 0;
      if (this.body === undefined) {
        this.startChunk();
        continue;
      }
      this.body = undefined;
      if (!isSkippable(this.type)) return target;
      release(target);
      this.skipMore();
    }
  }

  private startChunk(): void {
    this.type = this.head[0];
    const length = this.head.readUIntLE(1, 3);
    if (isSkippable(this.type)) {
      this.toSkip = length;
      this.skipMore();
    } else {
      this.checkHead(this.type, length);
      this.body = this.scratch.take(length);
    }
  }

  private skipMore(): void {
    if (this.toSkip === 0) return;
    this.body = this.scratch.take(Math.min(this.toSkip, BUFFER_SIZE));
    this.toSkip -= this.body.length;
  }

  private end(): typeof END {
    if (this.body !== undefined || this.filled > 0) throw cutShort();
    return END;
  }
}

function isSkippable(type: number): boolean {
  return (type >= Chunk.firstSkippable && type <= Chunk.lastSkippable) || type === Chunk.padding;
}
