// The memory in which an upload's parts wait until the server has them.
import { Queue } from "../../io/job-control.js";

/** A part may have 5 GiB, but Node 20 has no buffer over 4 GiB. So a large part is held in blocks. */
const BLOCK_SIZE = 64 << 20;

/** Holds the bytes of one part. It allocates each block only when there are bytes to put in it. */
export class PartBuffer {
  private readonly blocks: Buffer[] = [];
  private filled = 0;

  constructor(readonly capacity: number) {}

  get isFull(): boolean {
    return this.filled === this.capacity;
  }

  /** Copies the start of `bytes`, as far as one block has room, and returns how many bytes that was. */
  append(bytes: Buffer): number {
    const [index, offset] = [Math.floor(this.filled / BLOCK_SIZE), this.filled % BLOCK_SIZE];
    const block = (this.blocks[index] ??= Buffer.allocUnsafeSlow(
      Math.min(BLOCK_SIZE, this.capacity - this.filled),
    ));
    const piece = bytes.subarray(0, block.length - offset);
    block.set(piece, offset);
    this.filled += piece.length;
    return piece.length;
  }

  contents(): Buffer[] {
    return this.blocks
      .slice(0, Math.ceil(this.filled / BLOCK_SIZE))
      .map((block, index) => block.subarray(0, this.filled - index * BLOCK_SIZE));
  }

  /** Empties the buffer, but keeps its blocks for the next part. */
  clear(): void {
    this.filled = 0;
  }
}

/**
 * Lends part buffers, up to a total size. A part that is larger than that total gets a buffer once
 * no other buffer is on loan.
 */
export class PartMemory {
  private lent = 0;
  private idle: PartBuffer[] = [];
  private readonly queue = new Queue();
  private onReturn: (() => void) | undefined;

  constructor(private readonly limit: number) {}

  take(size: number): Promise<PartBuffer> {
    return this.queue.take(async () => {
      while (this.lent > 0 && this.lent + size > this.limit)
        await new Promise<void>((resolve) => (this.onReturn = resolve));
      this.lent += size;
      this.idle = this.idle.filter((buffer) => buffer.capacity === size);
      return this.idle.pop() ?? new PartBuffer(size);
    });
  }

  give(buffer: PartBuffer): void {
    buffer.clear();
    this.lent -= buffer.capacity;
    this.idle.push(buffer);
    this.onReturn?.();
  }
}
