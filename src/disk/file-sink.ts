import { writeSync } from "node:fs";
import { ioError } from "../errors.js";
import type { Sink } from "../io/output.js";
import type { Work } from "../lanes/board.js";
import { Task, WORTH_OFFERING } from "../lanes/task.js";
import { nativeKernel } from "../native.js";

/** The disk works on these while more is written, which shortens the flush at the end. */
const FLUSH_STEP = 32 << 20;

export function writeAll(fd: number, bytes: Buffer, position: number): void {
  for (let done = 0; done < bytes.length;) {
    done += writeSync(fd, bytes, done, bytes.length - done, position + done);
  }
}

export const writeWork: Work<{ fd: number; position: number }, null> = {
  name: "write",
  run({ fd, position }, bytes) {
    writeAll(fd, bytes, position);
    const crossesStep = (position % FLUSH_STEP) + bytes.length >= FLUSH_STEP;
    if (crossesStep) nativeKernel()?.startFlush?.(fd);
    return null;
  },
};

/** Writes a new file from its start, one chunk at a time: some file systems take no other order. */
export class FileSink implements Sink {
  private position = 0;
  private task: Task<null> | undefined;

  constructor(
    private readonly fd: number,
    private readonly label: string,
  ) {}

  write(chunks: Buffer[]): void {
    for (const chunk of chunks) {
      this.complete();
      this.task = Task.of(writeWork, { fd: this.fd, position: this.position }, chunk, chunk);
      this.position += chunk.length;
      if (chunk.length < WORTH_OFFERING || !this.task.offer().isPosted) this.complete();
    }
  }

  complete(): void {
    const { task } = this;
    this.task = undefined;
    try {
      while (task?.finish() === false);
      void task?.result;
    } catch (error) {
      throw ioError(`cannot write to ${this.label}`, error);
    }
  }
}
