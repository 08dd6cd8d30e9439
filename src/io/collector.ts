import { ForgedData } from "../errors.js";
import { copyBytes } from "../text/bytes.js";
import { release, takeBuffer } from "./buffer-pool.js";
import { END, type Source, WAIT } from "./source.js";

/** Fills buffers from a source. A failure is kept, so that the bytes before it can go first. */
export class Collector {
  length = 0;
  ended = false;
  failure: Error | undefined;
  private buffer: Buffer | undefined;

  constructor(
    private readonly source: Source,
    private readonly capacity: number,
  ) {}

  /** Reads until the buffer is full, or the source waits, ends or fails. */
  fill(): void {
    if (this.ended || this.failure) return;
    const buffer = (this.buffer ??= takeBuffer());
    try {
      while (this.length < this.capacity) {
        const read = this.source.read(buffer, this.length, this.capacity - this.length);
        if (read === END) this.ended = true;
        if (read === END || read === WAIT) break;
        this.length += read;
      }
    } catch (error) {
      this.failure = error as Error;
      if (error instanceof ForgedData) this.length = 0;
    }
    if (this.length === 0) {
      release(buffer);
      this.buffer = undefined;
    }
  }

  /** Hands over the first `count` bytes as a batch, and keeps the rest. */
  cut(count: number): Buffer {
    const buffer = this.buffer ?? takeBuffer();
    this.buffer = count < this.length ? takeBuffer() : undefined;
    if (this.buffer) copyBytes(buffer.subarray(count, this.length), this.buffer, 0);
    this.length -= count;
    return buffer.subarray(0, count);
  }
}
