import type { OpenStream } from "../../archive/read/open-stream.js";
import type { JobContext } from "../../storage/job-context.js";
import { isArchiveFault } from "../../errors.js";
import { NONCE_SIZE } from "../../format/blocks.js";
import { BATCH_SIZE, release, takeBuffer } from "../../io/buffer-pool.js";
import { Task, taskDepth } from "../../workers/task.js";
import { type StagedFile, writeFile } from "./staged-file.js";
import { FLAGS_SIZE, HALT, type QueuedFile, writeGroupWork } from "./write-group.js";

/** The most stored bytes of a file that takes the fast path. */
export const MAX_QUEUED_FILE = 128 << 10;
/** Must stay below 256, because a task counts its files in one byte. */
const GROUP_FILES = 96;

interface WriteGroup {
  secret: Buffer | undefined;
  memory: Buffer;
  filled: number;
  queued: QueuedFile[];
  /** Kept so that the general path can write the files that the task leaves. */
  files: [StagedFile, OpenStream][];
}

/** Collects the stored bytes of small files in groups, each of which one task decrypts and writes. */
export class WriteBehind {
  private filling: WriteGroup | undefined;
  /** Whether a group has been offered to the workers. A job with only one must not start any. */
  private offered = false;
  private readonly sent: [WriteGroup, Task<number>][] = [];

  constructor(
    private readonly job: JobContext,
    private readonly sparse: boolean,
  ) {}

  /** Queues a stream whose `size` stored bytes are in memory. Await any result before the next call. */
  add(file: StagedFile, stream: OpenStream, size: number): Promise<void> | undefined {
    const { nonce, compressed } = stream.start;
    const secret = stream.key?.secret;
    if (this.filling && !fits(this.filling, secret, size)) this.send();
    const group = (this.filling ??= {
      secret,
      memory: takeBuffer(),
      filled: 0,
      queued: [],
      files: [],
    });
    group.secret ??= secret;
    if (nonce) group.memory.set(nonce, group.filled);
    const start = group.filled + NONCE_SIZE;
    group.filled = stream.takeStored(group.memory, start, size);
    const { path, mode = null, setsMode, mtime = null, flush } = file;
    group.queued.push([
      path,
      mode,
      setsMode,
      mtime,
      flush,
      start,
      group.filled,
      nonce !== undefined,
      compressed,
    ]);
    group.files.push([file, stream]);
    return this.sent.length >= taskDepth() ? this.settle(taskDepth() - 1) : undefined;
  }

  /** Resolves once every file is written. */
  async drain(): Promise<void> {
    this.job.control.check();
    this.send(true);
    await this.settle(0);
  }

  /** After this, nothing more is created. Synchronous, for the sake of signal handlers. */
  halt(): void {
    for (const [, task] of this.sent) Atomics.store(task.output, HALT, 1);
    for (const [, task] of this.sent.splice(0)) task.cancel();
    this.filling = undefined;
  }

  private send(last = false): void {
    const { filling: group, sparse } = this;
    if (!group) return;
    this.filling = undefined;
    const stored = group.memory.subarray(0, group.filled);
    const flags = group.memory.subarray(-FLAGS_SIZE).fill(0);
    const task = Task.of(
      writeGroupWork,
      { secret: group.secret, sparse, files: group.queued },
      stored,
      flags,
    );
    const isAll = last && !this.offered;
    this.offered ||= !isAll;
    this.sent.push([group, isAll ? task : task.offer()]);
  }

  /** Finishes groups until no more than `left` are under way. */
  private async settle(left: number): Promise<void> {
    const { sent, job } = this;
    while (sent.length > left) {
      job.control.check();
      const [{ memory, files, queued }, task] = sent[0];
      while (!task.finish()) await job.control.checkpoint();
      sent.shift();
      for (let index = task.result; index < files.length; index++) {
        const [file, stream] = files[index];
        const [, , , , , start, end] = queued[index];
        await job.control.checkpoint();
        await writeFile(file, stream.contentOf(memory.subarray(start, end)), job.attributes).catch(
          (error) => {
            this.halt();
            throw isArchiveFault(error) ? stream.locate(error) : error;
          },
        );
      }
      release(memory);
    }
  }
}

function fits(group: WriteGroup, secret: Buffer | undefined, size: number): boolean {
  const sameKey = !secret || !group.secret || secret === group.secret;
  return sameKey && group.files.length < GROUP_FILES && group.filled + size < BATCH_SIZE;
}
