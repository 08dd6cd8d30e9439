// The small-file fast path of unpack: one task decrypts and writes a group of files. It stops at the
// first file that fails, and the general path then writes that file or reports its error.
import { unlinkSync } from "node:fs";
import { type OpenStream, openWhole } from "../../archive/read/open-stream.js";
import { NONCE_SIZE } from "../../codec/cipher.js";
import { isArchiveFault } from "../../errors.js";
import { BATCH_SIZE, release, takeBuffer } from "../../io/buffer-pool.js";
import type { JobContext } from "../../store/store.js";
import { LostAttributes } from "../../system/attributes.js";
import { fsPath } from "../../system/paths.js";
import type { Work } from "../../threads/pool.js";
import { groupDeadline, Task, taskDepth } from "../../threads/task.js";
import { type StagedFile, writeFile, writeSmallFile } from "./staged-file.js";

/** The first byte of the task's output. Setting it stops the task between two files. */
const HALT = 0;
/** The next two count files, so that the main thread can go on from where a worker has died. */
const [CREATED, WRITTEN] = [1, 2];
const FLAGS_SIZE = 3;

/** Its nonce, if it has one, lies in the task's input just before its stored bytes. */
type QueuedFile = [
  path: string,
  mode: number | null,
  setsMode: boolean,
  mtime: number | null,
  flush: boolean,
  start: number,
  end: number,
  encrypted: boolean,
  compressed: boolean,
];

interface WriteRequest {
  secret: Buffer | undefined;
  sparse: boolean;
  files: QueuedFile[];
}

/** A refused mode or time stops the task too, because only the main thread can warn of it. */
const strict = new LostAttributes();
strict.refused = (_kind, _path, error) => {
  throw error;
};

/** Returns the number of files written. */
export const writeGroupWork: Work<WriteRequest, number> = {
  name: "write group",
  run({ secret, sparse, files }, stored, flags) {
    const overdue = groupDeadline();
    const onCreated = (): void => void flags[CREATED]++;
    try {
      const rest = files.slice(flags[WRITTEN]);
      if (flags[CREATED] > flags[WRITTEN]) unlinkSync(fsPath(rest[0][0]));
      for (const [path, mode, setsMode, mtime, flush, start, end, encrypted, compressed] of rest) {
        const nonce = encrypted ? stored.subarray(start - NONCE_SIZE, start) : undefined;
        const content = openWhole(stored.subarray(start, end), secret, nonce, compressed);
        if (!content || Atomics.load(flags, HALT) || overdue()) break;
        const file = {
          name: path,
          path,
          mode: mode ?? undefined,
          setsMode,
          mtime: mtime ?? undefined,
          flush,
          sparse,
        };
        writeSmallFile(file, content, strict, onCreated);
        flags[WRITTEN]++;
      }
    } catch {
      // The general path retries this file, and reports the error.
    }
    return flags[WRITTEN];
  },
};

/** The most stored bytes of a file that takes the fast path. */
const MAX_QUEUED_FILE = 128 << 10;
/** Must stay below 256, because a task counts its files in one byte. */
const GROUP_FILES = 96;

interface WriteGroup {
  secret: Buffer | undefined;
  memory: Buffer;
  filled: number;
  queued: QueuedFile[];
  /** Kept so that the general path can write the files that the task leaves. */
  files: { file: StagedFile; stream: OpenStream; start: number; end: number }[];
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

  /** Queues a small stream, and writes any other at once. */
  async add(file: StagedFile, stream: OpenStream): Promise<void> {
    const size = await stream.bringIntoView(MAX_QUEUED_FILE);
    if (size === undefined) return writeFile(file, stream, this.job.attributes);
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
    group.filled = stream.stored.takeInView(group.memory, start);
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
    group.files.push({ file, stream, start, end: group.filled });
    if (this.sent.length >= taskDepth()) await this.settle(taskDepth() - 1);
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
      const [{ memory, files }, task] = sent[0];
      while (!task.finish()) await job.control.checkpoint();
      sent.shift();
      for (const { file, stream, start, end } of files.slice(task.result)) {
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
