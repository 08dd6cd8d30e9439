import type { JobContext } from "../../disk/job-context.js";
import { wordAligned } from "../../io/pool.js";
import { GROUP_BYTES, GROUP_FILES, HelperThread, MANY_FILES } from "../helper-thread.js";
import { type StagedFile, writeSmallFile } from "./staged-file.js";
import { BUSY, HALT, type QueuedFile } from "./write-group.js";

const HALT_TIMEOUT_MS = 10_000;

interface Group {
  files: QueuedFile[];
  memory: Buffer;
}

/** Writes small files: on the spot at first, and on the helper thread once there have been many. */
export class WriteBehind {
  private thread: HelperThread | undefined;
  private readonly flags = new Int32Array(new SharedArrayBuffer(8));
  private count = 0;
  private filling: Group | undefined;
  private sent: Promise<void> = Promise.resolve();
  private failure: Error | undefined;

  constructor(
    private readonly job: JobContext,
    private readonly oneByOne: boolean,
  ) {}

  /** Done with `content` when it returns. May throw an earlier file's error. */
  write(file: StagedFile, content: Buffer): void {
    if (this.failure) throw this.failure;
    if (++this.count === MANY_FILES && !this.oneByOne) this.thread = new HelperThread();
    let start = wordAligned(this.filling?.files.at(-1)?.end ?? 0);
    if (this.filling?.files.length === GROUP_FILES || start + content.length > GROUP_BYTES) {
      this.send();
      start = 0;
    }
    if (!this.filling) {
      // When the thread has enough to do, this one takes a share.
      const memory = this.thread?.takeMemory();
      if (!memory) return writeSmallFile(file, content, this.job.trimmings);
      this.filling = { files: [], memory };
    }
    this.filling.memory.set(content, start);
    this.filling.files.push({ ...file, start, end: start + content.length });
  }

  /** Resolves once every file is written. */
  async drain(): Promise<void> {
    this.send();
    await this.sent;
    if (this.failure) throw this.failure;
  }

  /** After this, nothing more is created. Synchronous, for the sake of signal handlers. */
  halt(): void {
    Atomics.store(this.flags, HALT, 1);
    Atomics.wait(this.flags, BUSY, 1, HALT_TIMEOUT_MS);
    this.thread?.stop();
  }

  private send(): void {
    const { filling, thread, flags } = this;
    if (!filling || !thread) return;
    this.filling = undefined;
    const reply = thread.run("writeGroup", { ...filling, flags });
    this.sent = this.sent.then(async () => {
      this.finishGroup(filling, (await reply) ?? 0);
      thread.returnMemory(filling.memory);
    });
  }

  private finishGroup({ files, memory }: Group, written: number): void {
    if (this.failure || Atomics.load(this.flags, HALT)) return;
    try {
      for (const file of files.slice(written))
        writeSmallFile(file, memory.subarray(file.start, file.end), this.job.trimmings);
    } catch (error) {
      this.failure = error as Error;
    }
  }
}
