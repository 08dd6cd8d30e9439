import { copyBytes } from "../text/bytes.js";
import { release, takeSlab } from "./pool.js";
import { END, type Source, WAIT } from "./source.js";

/** Fills slabs from a source. A failure is kept, so that the bytes before it can go first. */
export class Collector {
  length = 0;
  ended = false;
  failure: Error | undefined;
  private slab: Buffer | undefined;

  constructor(
    private readonly source: Source,
    private readonly capacity: number,
  ) {}

  /** Reads until the slab is full, or the source waits, ends or fails. */
  fill(): void {
    if (this.ended || this.failure) return;
    const slab = (this.slab ??= takeSlab());
    try {
      while (this.length < this.capacity) {
        const read = this.source.read(slab, this.length, this.capacity - this.length);
        if (read === END) this.ended = true;
        if (read === END || read === WAIT) break;
        this.length += read;
      }
    } catch (error) {
      this.failure = error as Error;
    }
    if (this.length === 0) {
      release(slab);
      this.slab = undefined;
    }
  }

  /** Hands over the first `count` bytes as a batch, and keeps the rest. */
  cut(count: number): Buffer {
    const slab = this.slab ?? takeSlab();
    this.slab = count < this.length ? takeSlab() : undefined;
    if (this.slab) copyBytes(slab.subarray(count, this.length), this.slab, 0);
    this.length -= count;
    return slab.subarray(0, count);
  }
}
