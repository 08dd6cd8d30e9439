import { Queue } from "../../io/job-control.js";

/**
 * Lends the buffers in which parts wait until the server has them, up to a total size. A part that
 * is larger than that gets a buffer once it is the only one.
 */
export class PartMemory {
  private lent = 0;
  private idle: Buffer[] = [];
  private readonly queue = new Queue();
  private onReturn: (() => void) | undefined;

  constructor(private readonly limit: number) {}

  take(size: number): Promise<Buffer> {
    return this.queue.take(async () => {
      while (this.lent > 0 && this.lent + size > this.limit)
        await new Promise<void>((resolve) => (this.onReturn = resolve));
      this.lent += size;
      this.idle = this.idle.filter((buffer) => buffer.length === size);
      return this.idle.pop() ?? Buffer.allocUnsafeSlow(size);
    });
  }

  give(buffer: Buffer): void {
    this.lent -= buffer.length;
    this.idle.push(buffer);
    this.onReturn?.();
  }
}
