import { ftruncateSync, writeSync } from "node:fs";
import { type EstreamError, ioError } from "../../errors.js";
import { nextTurn } from "../../io/job-control.js";
import type { Sink } from "../../io/output.js";
import type { OutputFile } from "../../io/ranges.js";
import { nativeKernel } from "../../native.js";
import type { Work } from "../../threads/task-queue.js";
import { groupDeadline, Task, WORTH_OFFERING } from "../../threads/task.js";

/** A background flush starts after each this many bytes, which shortens the final flush. */
const FLUSH_STEP = 32 << 20;

export function writeAll(fd: number, bytes: Buffer, position: number): void {
  for (let done = 0; done < bytes.length;) {
    done += writeSync(fd, bytes, done, bytes.length - done, position + done);
  }
}

export type WriteFailure = Pick<NodeJS.ErrnoException, "message" | "code" | "errno">;

export function writeError(label: string, failure: WriteFailure): EstreamError {
  return ioError(`cannot write to ${label}`, Object.assign(new Error(), failure));
}

/**
 * Returns its failure, because a task that throws is retried. NFS reports a lost earlier write only
 * once, so the retry could succeed and hide the loss.
 */
export const writeWork: Work<{ fd: number; position: number }, WriteFailure | null> = {
  name: "write",
  run({ fd, position }, bytes) {
    try {
      writeAll(fd, bytes, position);
    } catch (error) {
      const { message, code, errno } = error as NodeJS.ErrnoException;
      return { message, code, errno };
    }
    const crossesStep = (position % FLUSH_STEP) + bytes.length >= FLUSH_STEP;
    if (crossesStep) nativeKernel()?.startFlush?.(fd);
    return null;
  },
};

/** Starts each write after the last has ended, as some file systems allow only sequential writes. */
export class FileSink implements Sink {
  readonly lags = true;
  readonly file: OutputFile;
  private task: Task<WriteFailure | null> | undefined;

  constructor(fd: number, label: string) {
    this.file = { fd, label, position: 0 };
  }

  write(chunks: Buffer[]): Promise<void> | void {
    for (let index = 0; ; index++) {
      if (!this.finishTask()) return nextTurn().then(() => this.write(chunks.slice(index)));
      const chunk = chunks.at(index);
      if (!chunk) return;
      const { fd, position } = this.file;
      const task = Task.of(writeWork, { fd, position }, chunk, chunk);
      this.task = chunk.length >= WORTH_OFFERING ? task.offer() : task;
      this.file.position += chunk.length;
      if (task.isPosted && index === chunks.length - 1) return;
    }
  }

  /** Returns false if it is time to let the event loop turn. */
  private finishTask(): boolean {
    const { task } = this;
    if (!task) return true;
    const overdue = groupDeadline();
    while (!task.finish()) if (overdue()) return false;
    this.task = undefined;
    if (!task.result) return true;
    throw writeError(this.file.label, task.result);
  }
}

const BLOCK = 4096;
const ZEROS = Buffer.alloc(BLOCK);

/** Writes a new file from its start, and leaves a hole for each block of zeros. */
export class SparseSink implements Sink {
  private position = 0;

  constructor(
    private readonly fd: number,
    private readonly label: string,
  ) {}

  write(chunks: Buffer[]): void {
    for (const chunk of chunks) this.writeChunk(chunk);
  }

  private writeChunk(bytes: Buffer): void {
    const { fd, position } = this;
    let unwritten = 0;
    try {
      for (let at = 0; at < bytes.length;) {
        const end = Math.min(bytes.length, at + BLOCK - ((position + at) % BLOCK));
        if (bytes.compare(ZEROS, 0, end - at, at, end) === 0) {
          writeAll(fd, bytes.subarray(unwritten, at), position + unwritten);
          unwritten = end;
        }
        at = end;
      }
      writeAll(fd, bytes.subarray(unwritten), position + unwritten);
      this.position += bytes.length;
      if (unwritten === bytes.length) ftruncateSync(fd, this.position);
    } catch (error) {
      throw ioError(`cannot write to ${this.label}`, error);
    }
  }
}
