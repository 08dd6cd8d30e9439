import { END, type Source, WAIT } from "./source.js";

/** More than the parser, or a block of the largest size that it holds, can run ahead of a fault. */
const HISTORY_SIZE = 24 << 20;

/** Remembers the latest bytes of a source, so that even a pipe can go back a little. */
export class RewindableSource implements Source {
  private readonly ring = Buffer.allocUnsafeSlow(HISTORY_SIZE);
  private position = 0;
  /** How many bytes have come from the source. */
  total = 0;

  constructor(private readonly source: Source) {}

  get earliest(): number {
    return Math.max(0, this.total - HISTORY_SIZE);
  }

  read(target: Buffer, start: number, length: number): number {
    const at = this.position % HISTORY_SIZE;
    const room = Math.min(length, HISTORY_SIZE - at);
    if (this.position === this.total) {
      const read = this.source.read(this.ring, at, room);
      if (read === END || read === WAIT) return read;
      this.total += read;
    }
    const count = this.ring.copy(
      target,
      start,
      at,
      at + Math.min(room, this.total - this.position),
    );
    this.position += count;
    return count;
  }

  wait(): Promise<void> {
    return this.position < this.total ? Promise.resolve() : this.source.wait();
  }

  /** The bytes from `earliest` on. */
  history(): Buffer {
    const { ring, total } = this;
    if (total <= HISTORY_SIZE) return ring.subarray(0, total);
    return Buffer.concat([
      ring.subarray(total % HISTORY_SIZE),
      ring.subarray(0, total % HISTORY_SIZE),
    ]);
  }

  rewind(position: number): void {
    this.position = position;
  }
}
