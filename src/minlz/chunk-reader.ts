import { EstreamError } from "../errors.js";
import { release, BUFFER_SIZE, takeBuffer } from "../io/buffer-pool.js";
import { END, type Pause, type Source, WAIT } from "../io/source.js";
import { EMPTY } from "../text/bytes.js";
import { Chunk, CHUNK_HEAD_SIZE } from "./framing.js";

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
