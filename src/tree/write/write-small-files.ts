// The fast path of unpack for small files. The stored bytes of short streams are collected into tasks,
// and any thread may run a task: it decrypts and decompresses each stream, and writes its files. A task
// stops at the first file that fails. The main thread then writes the remaining files through
// `writeFile`, which reports the error if it happens again.
import { unlinkSync } from "node:fs";
import { type OpenStream, openWhole } from "../../archive/read/open-stream.js";
import { NONCE_SIZE } from "../../codec/cipher.js";
import { isArchiveFault } from "../../errors.js";
import { type Extent, splitContent } from "../../format/members.js";
import { BATCH_SIZE, release, takeBufferFor } from "../../io/buffer-pool.js";
import { nativeKernel } from "../../kernel.js";
import type { JobContext } from "../../store/store.js";
import { LostAttributes } from "../../system/attributes.js";
import { fsPath } from "../../system/paths.js";
import { type Work, workers } from "../../threads/pool.js";
import { Task, taskDeadline, taskDepth } from "../../threads/task.js";
import { type StagedFile, writeFile, writeSmallFile } from "./staged-file.js";

/** A task takes no further stream once it has this many files, or `BATCH_SIZE` bytes. */
const FILES_PER_TASK = 96;

/**
 * The places of a task's counters, which all threads can see. Setting HALT stops the task between two
 * files. CREATED and WRITTEN count files, so that the main thread can go on if a worker dies.
 */
const [HALT, CREATED, WRITTEN] = [0, 1, 2];
const COUNTERS_SIZE = 12;

/** A file to write, and where its bytes lie in its stream's content. */
export interface QueuedFile extends Extent {
  file: StagedFile;
}

/**
 * A `QueuedFile` as a task receives it. Requests travel to workers as JSON, where a row of values
 * costs far less than an object with named fields.
 */
type FileRow = [
  path: string,
  mode: number | null,
  setsMode: boolean,
  mtime: number | null,
  nanos: number,
  flush: boolean,
  offset: number,
  size: number | null,
];

/** A stream as a task receives it. In the task's input, its nonce comes just before `start`. */
type StreamRow = [
  start: number,
  end: number,
  encrypted: boolean,
  compressed: boolean,
  contentSize: number | null,
  files: FileRow[],
];

interface WriteRequest {
  secret: Buffer | undefined;
  sparse: boolean;
  /** Whether a single stream is more than a usual task. Stopping early would mean decompressing it twice. */
  isLong: boolean;
  streams: StreamRow[];
}

function rowOf({ file, offset, size }: QueuedFile): FileRow {
  const { path, mode = null, setsMode, time, flush } = file;
  return [path, mode, setsMode, time?.mtime ?? null, time?.nanos ?? 0, flush, offset, size ?? null];
}

/** Writes one file of a task, with a single call of the kernel where that can do all that the file needs. */
function writeRow(row: FileRow, content: Buffer, sparse: boolean, onCreated: () => void): void {
  const [path, mode, setsMode, mtime, nanos, flush, offset, size] = row;
  const bytes = size === null ? content : content.subarray(offset, offset + size);
  const isUsual = mode !== null && mtime !== null && Number.isSafeInteger(mtime) && mtime >= 0;
  if (isUsual && !flush && !sparse && path.isWellFormed()) {
    const micros = mtime % 1e6;
    const seconds = (mtime - micros) / 1e6;
    if (nativeKernel()?.putFile?.(path, bytes, mode, setsMode, seconds, micros * 1000 + nanos))
      return onCreated();
  }
  const time = mtime === null ? undefined : { mtime, nanos };
  // A task's errors are never shown, so the path can stand in for the name.
  const file = { name: path, path, mode: mode ?? undefined, setsMode, time, flush, sparse };
  writeSmallFile(file, bytes, throwingAttributes, onCreated);
}

function countersIn({ buffer, byteOffset }: Buffer): Int32Array {
  return new Int32Array(buffer, byteOffset, COUNTERS_SIZE / 4);
}

/** A mode or time that cannot be set stops the task too, because only the main thread can warn of it. */
const throwingAttributes = new LostAttributes();
throwingAttributes.refused = (_kind, _path, error) => {
  throw error;
};

/** Writes the files of a request in order, and returns how many it wrote before it ended or stopped. */
export const writeFilesWork: Work<WriteRequest, number> = {
  name: "write small files",
  run({ secret, sparse, isLong, streams }, stored, output) {
    const overdue = taskDeadline(isLong);
    const counters = countersIn(output);
    const onCreated = (): void => void counters[CREATED]++;
    let seen = 0;
    try {
      for (const [start, end, encrypted, compressed, contentSize, files] of streams) {
        const nonce = encrypted ? stored.subarray(start - NONCE_SIZE, start) : undefined;
        const content = openWhole(stored.subarray(start, end), secret, nonce, compressed);
        if (!content || content.length !== (contentSize ?? content.length)) break;
        for (const row of files) {
          // A worker that died may have written some of the files, and left the next one unfinished.
          if (seen++ < counters[WRITTEN]) continue;
          if (counters[CREATED] > counters[WRITTEN]) unlinkSync(fsPath(row[0]));
          counters[CREATED] = counters[WRITTEN];
          if (Atomics.load(counters, HALT) || overdue()) return counters[WRITTEN];
          writeRow(row, content, sparse, onCreated);
          counters[WRITTEN]++;
        }
      }
    } catch {
      // The main thread tries this file again, and reports the error.
    }
    return counters[WRITTEN];
  },
};

/** The streams of one task. The main thread keeps them, to write any files that the task leaves. */
interface TaskLoad {
  secret: Buffer | undefined;
  /** Holds the nonces and the stored bytes up to `filled`, and the counters at its end. */
  memory: Buffer;
  filled: number;
  streams: { stream: OpenStream; start: number; end: number; files: QueuedFile[] }[];
  fileCount: number;
  /** The bytes that the streams will expand to, as far as that is known. */
  byteCount: number;
}

/** Queues short streams, and has their files written in the background. */
export class SmallFileWriter {
  private filling: TaskLoad | undefined;
  /** Whether any task has been offered to the workers. A job with a single task must not start one. */
  private offered = false;
  private readonly sent: [TaskLoad, Task<number>][] = [];

  constructor(
    private readonly job: JobContext,
    private readonly sparse: boolean,
  ) {}

  /**
   * Queues one or more files of a stream whose `storedSize` bytes are in view. Returns those stored
   * bytes, which stay valid until the next call of `makeRoom`. Call that before adding another stream.
   */
  add(files: QueuedFile[], stream: OpenStream, storedSize: number): Buffer {
    const { nonce } = stream.start;
    const secret = stream.key?.secret;
    const byteCount = NONCE_SIZE + Math.max(storedSize, stream.contentSize ?? 0);
    if (this.filling && !fits(this.filling, secret, files.length, byteCount)) this.send();
    const load = (this.filling ??= {
      secret,
      memory: takeBufferFor(NONCE_SIZE + storedSize + COUNTERS_SIZE),
      filled: 0,
      streams: [],
      fileCount: 0,
      byteCount: 0,
    });
    load.secret ??= secret;
    if (nonce) load.memory.set(nonce, load.filled);
    const start = load.filled + NONCE_SIZE;
    const end = (load.filled = stream.stored.takeInView(load.memory, start));
    load.streams.push({ stream, start, end, files });
    load.fileCount += files.length;
    load.byteCount += byteCount;
    if (isOverfull(load)) this.send();
    return load.memory.subarray(start, end);
  }

  /** Returns a promise to await if too many tasks are under way. It rejects with an earlier file's error. */
  makeRoom(): Promise<void> | undefined {
    return this.sent.length >= taskDepth() ? this.finishTasks(taskDepth() - 1) : undefined;
  }

  /** Resolves once every file is written. */
  async drain(): Promise<void> {
    this.job.control.check();
    this.send(true);
    await this.finishTasks(0);
  }

  /** Stops all tasks, so that no further file is created. It is synchronous, so a signal handler can call it. */
  halt(): void {
    for (const [, task] of this.sent) Atomics.store(countersIn(task.output), HALT, 1);
    for (const [, task] of this.sent.splice(0)) task.cancel();
    this.filling = undefined;
  }

  private send(isLast = false): void {
    const load = this.filling;
    if (!load) return;
    this.filling = undefined;
    const { secret, memory, filled } = load;
    const streams = load.streams.map(({ stream, start, end, files }): StreamRow => {
      const { nonce, compressed } = stream.start;
      const contentSize = stream.contentSize ?? null;
      return [start, end, nonce !== undefined, compressed, contentSize, files.map(rowOf)];
    });
    const request = { secret, sparse: this.sparse, isLong: isOverfull(load), streams };
    const counters = memory.subarray(-COUNTERS_SIZE).fill(0);
    const task = Task.of(writeFilesWork, request, memory.subarray(0, filled), counters);
    const isOnlyTask = isLast && !this.offered;
    this.offered ||= !isOnlyTask;
    // A worker takes as long to start as a task of this size takes to run, so start one at once.
    if (workers.count === 0 && load.byteCount > BATCH_SIZE) workers.grow();
    this.sent.push([load, isOnlyTask ? task : task.offer()]);
  }

  /** Finishes the oldest tasks until no more than `left` are under way. */
  private async finishTasks(left: number): Promise<void> {
    const { sent, job } = this;
    while (sent.length > left) {
      job.control.check();
      const [{ memory, streams }, task] = sent[0];
      while (!task.finish()) await job.control.checkpoint();
      sent.shift();
      let written = task.result;
      for (const { stream, start, end, files } of streams) {
        if (written < files.length) {
          const unwritten = files.slice(Math.max(0, written));
          await this.writeOneByOne(unwritten, stream, memory.subarray(start, end));
        }
        written -= files.length;
      }
      release(memory);
    }
  }

  private async writeOneByOne(
    files: QueuedFile[],
    stream: OpenStream,
    stored: Buffer,
  ): Promise<void> {
    const { control, attributes } = this.job;
    try {
      const parts = splitContent(stream.contentOf(stored), stream.contentSize, files);
      for await (const [{ file }, content] of parts) {
        await control.checkpoint();
        await writeFile(file, content, attributes);
      }
    } catch (error) {
      this.halt();
      throw isArchiveFault(error) ? stream.locate(error) : error;
    }
  }
}

/** Returns whether a task is past its limits, which only a task with a single stream can be. */
function isOverfull({ fileCount, byteCount }: TaskLoad): boolean {
  return fileCount > FILES_PER_TASK || byteCount > BATCH_SIZE;
}

/** Returns whether a further stream can join a task. All streams of a task share one data key. */
function fits(load: TaskLoad, secret: Buffer | undefined, files: number, bytes: number): boolean {
  const sameKey = !secret || !load.secret || secret === load.secret;
  return (
    sameKey && load.fileCount + files <= FILES_PER_TASK && load.byteCount + bytes <= BATCH_SIZE
  );
}
