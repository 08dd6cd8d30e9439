import { writeSync } from "node:fs";
import { type EstreamError, ioError } from "../../errors.js";
import type { Sink } from "../../io/output.js";
import type { OutputFile } from "../../io/ranges.js";
import { nextTurn } from "../../io/job-control.js";
import type { Work } from "../../workers/task-queue.js";
import { groupDeadline, Task, WORTH_OFFERING } from "../../workers/task.js";
import { nativeKernel } from "../../native.js";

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
