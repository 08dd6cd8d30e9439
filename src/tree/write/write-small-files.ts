// The small-file fast path of unpack: one task decrypts and writes several small streams, or one solid
// group. It stops at the first file that fails, and the general path then writes that file or reports its error.
import { unlinkSync } from "node:fs";
import { type OpenStream, openWhole } from "../../archive/read/open-stream.js";
import { NONCE_SIZE } from "../../codec/cipher.js";
import { isArchiveFault } from "../../errors.js";
import { readGroup, sizeOfGroup } from "../../format/group-table.js";
import { batchesOf } from "../../io/batches.js";
import { BATCH_SIZE, release, takeBufferFor } from "../../io/buffer-pool.js";
import { sourceOf } from "../../io/source.js";
import type { JobContext } from "../../store/store.js";
import { LostAttributes } from "../../system/attributes.js";
import { fsPath } from "../../system/paths.js";
import { ownCopy } from "../../text/bytes.js";
import { type Work, workers } from "../../threads/pool.js";
import { groupDeadline, Task, taskDepth } from "../../threads/task.js";
import { type StagedFile, writeFile, writeSmallFile } from "./staged-file.js";

/** The most stored bytes of a file that takes the fast path. */
const MAX_QUEUED_FILE = 128 << 10;
const GROUP_FILES = 96;
/** A task's counters. HALT stops it between two files, and the others say where to go on if its worker dies. */
const [HALT, CREATED, WRITTEN] = [0, 1, 2];
const COUNTERS_SIZE = 12;

/** A file in a stream's content. With no `size` it is all of that. */
export interface QueuedFile extends StagedFile {
  offset?: number;
  size?: number;
}

/** Its nonce, if it has one, lies in the task's input just before its stored bytes. */
interface QueuedStream {
  start: number;
  end: number;
  encrypted: boolean;
  compressed: boolean;
  /** What a solid group's content must measure. */
  size: number | undefined;
  files: QueuedFile[];
}

interface WriteRequest {
  secret: Buffer | undefined;
  queued: QueuedStream[];
}

function countersIn({ buffer, byteOffset }: Buffer): Int32Array {
  return new Int32Array(buffer, byteOffset, COUNTERS_SIZE / 4);
}

function partOf(content: Buffer, { offset = 0, size = content.length }: QueuedFile): Buffer {
  return content.subarray(offset, offset + size);
}

/** A refused mode or time stops the task too, because only the main thread can warn of it. */
const strict = new LostAttributes();
strict.refused = (_kind, _path, error) => {
  throw error;
};

/** Returns the number of files written. */
export const writeGroupWork: Work<WriteRequest, number> = {
  name: "write group",
  run({ secret, queued }, stored, output) {
    const overdue = groupDeadline(queued[0].size !== undefined);
    const counters = countersIn(output);
    const onCreated = (): void => void counters[CREATED]++;
    let passed = 0;
    try {
      for (const { start, end, encrypted, compressed, size, files } of queued) {
        const nonce = encrypted ? stored.subarray(start - NONCE_SIZE, start) : undefined;
        const content = openWhole(stored.subarray(start, end), secret, nonce, compressed);
        if (!content || content.length !== (size ?? content.length)) break;
        for (const file of files) {
          if (passed++ < counters[WRITTEN]) continue;
          if (counters[CREATED] > counters[WRITTEN]) unlinkSync(fsPath(file.path));
          counters[CREATED] = counters[WRITTEN];
          if (Atomics.load(counters, HALT) || overdue()) return counters[WRITTEN];
          writeSmallFile(file, partOf(content, file), strict, onCreated);
          counters[WRITTEN]++;
        }
      }
    } catch {
      // The general path retries this file, and reports the error.
    }
    return counters[WRITTEN];
  },
};

interface WriteGroup extends WriteRequest {
  memory: Buffer;
  filled: number;
  /** Kept so that the general path can write the files that the task leaves. */
  streams: OpenStream[];
}

/** Collects the stored bytes of small files in groups, each of which one task decrypts and writes. */
export class WriteBehind {
  private filling: WriteGroup | undefined;
  /** Whether a group has been offered to the workers. A job with only one must not start any. */
  private offered = false;
  private readonly sent: [WriteGroup, Task<number>][] = [];

  constructor(private readonly job: JobContext) {}

  /** Queues a small stream, and writes any other at once. */
  async add(file: StagedFile, stream: OpenStream): Promise<void> {
    const size = await stream.bringIntoView(MAX_QUEUED_FILE);
    await (size === undefined
      ? writeFile(file, stream, this.job.attributes)
      : this.queue([file], stream, size));
  }

  /** Queues files of a stream whose `size` stored bytes are in view. Gives a copy of those on request. */
  async queue(
    files: QueuedFile[],
    stream: OpenStream,
    size: number,
    wantsCopy = false,
  ): Promise<Buffer | undefined> {
    const {
      members,
      start: { nonce, compressed },
    } = stream;
    const secret = stream.key?.secret;
    if (this.filling && (members || !fits(this.filling, secret, size))) this.send();
    const group = (this.filling ??= {
      secret,
      memory: takeBufferFor(NONCE_SIZE + size + COUNTERS_SIZE),
      filled: 0,
      queued: [],
      streams: [],
    });
    group.secret ??= secret;
    if (nonce) group.memory.set(nonce, group.filled);
    const start = group.filled + NONCE_SIZE;
    const end = (group.filled = stream.stored.takeInView(group.memory, start));
    group.queued.push({
      start,
      end,
      encrypted: nonce !== undefined,
      compressed,
      size: members && sizeOfGroup(members),
      files,
    });
    group.streams.push(stream);
    const copy = wantsCopy ? ownCopy(group.memory.subarray(start, end)) : undefined;
    if (members) this.send();
    if (this.sent.length >= taskDepth()) await this.settle(taskDepth() - 1);
    return copy;
  }

  /** Resolves once every file is written. */
  async drain(): Promise<void> {
    this.job.control.check();
    this.send(true);
    await this.settle(0);
  }

  /** After this, nothing more is created. Synchronous, for the sake of signal handlers. */
  halt(): void {
    for (const [, task] of this.sent) Atomics.store(countersIn(task.output), HALT, 1);
    for (const [, task] of this.sent.splice(0)) task.cancel();
    this.filling = undefined;
  }

  private send(last = false): void {
    const group = this.filling;
    if (!group) return;
    this.filling = undefined;
    const { secret, queued, memory, filled } = group;
    const counters = memory.subarray(-COUNTERS_SIZE).fill(0);
    const task = Task.of(writeGroupWork, { secret, queued }, memory.subarray(0, filled), counters);
    const isAll = last && !this.offered;
    this.offered ||= !isAll;
    // A worker takes as long to start as a full solid group takes to write.
    if (workers.count === 0 && (queued[0].size ?? 0) > BATCH_SIZE) workers.grow();
    this.sent.push([group, isAll ? task : task.offer()]);
  }

  /** Finishes groups until no more than `left` are under way. */
  private async settle(left: number): Promise<void> {
    const { sent, job } = this;
    while (sent.length > left) {
      job.control.check();
      const [{ memory, streams, queued }, task] = sent[0];
      while (!task.finish()) await job.control.checkpoint();
      sent.shift();
      let written = task.result;
      for (const [at, { start, end, files }] of queued.entries()) {
        if (written < files.length)
          await this.writeSlowly(
            files.slice(Math.max(0, written)),
            streams[at],
            memory.subarray(start, end),
          );
        written -= files.length;
      }
      release(memory);
    }
  }

  private async writeSlowly(
    files: QueuedFile[],
    stream: OpenStream,
    stored: Buffer,
  ): Promise<void> {
    const { control, attributes } = this.job;
    try {
      const content = stream.contentOf(stored);
      const whole = stream.members && (await readGroup(content, stream.members));
      for (const file of files) {
        await control.checkpoint();
        await writeFile(
          file,
          whole ? batchesOf(sourceOf(partOf(whole, file))) : content,
          attributes,
        );
      }
    } catch (error) {
      this.halt();
      throw isArchiveFault(error) ? stream.locate(error) : error;
    }
  }
}

function fits(group: WriteGroup, secret: Buffer | undefined, size: number): boolean {
  const sameKey = !secret || !group.secret || secret === group.secret;
  return sameKey && group.queued.length < GROUP_FILES && group.filled + size < BATCH_SIZE;
}
