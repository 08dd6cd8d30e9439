import type { EstreamError } from "../errors.js";
import { copyBytes, ownCopy } from "../text/bytes.js";
import { LINGER_MS } from "./batches.js";
import { BATCH_SIZE, release, takeBuffer } from "./buffer-pool.js";
import { nextTurn } from "./job-control.js";
import type { OutputFile, Source } from "./source.js";

export interface Sink {
  /** Returns, or resolves, once the sink has no more use for the chunks' memory. One call at a time. */
  write(chunks: Buffer[]): Promise<void> | void;

  /** For a sink that can fail between writes. */
  watch?(onFailure: (failure: EstreamError) => void): void;
  /** For a sink that writes a regular file by position. */
  file?: OutputFile;
}

/** Below this, copying a batch is cheaper than giving it a write of its own. */
export const SMALL_BATCH = BATCH_SIZE / 4;
const MAX_QUEUED = 6 * BATCH_SIZE;

/** Joins small writes, and goes on while a slow sink writes. Producers stop while it is `full`. */
export class Output {
  /** How many bytes it has been given. */
  size = 0;
  private buffer: Buffer | undefined;
  private filled = 0;
  private queue: Buffer[] = [];
  private queued = 0;

  private writing: Promise<void> | undefined;
  private timer: NodeJS.Timeout | undefined;
  private failure: EstreamError | undefined;

  /** `onFailure` is for waking a producer that is waiting for its own input. */
  constructor(
    private readonly sink: Sink,
    private readonly onFailure?: (failure: EstreamError) => void,
  ) {
    sink.watch?.((failure) => this.fail(failure));
  }

  /** Whether to await `drain` before writing more. That is also how a failure surfaces. */
  get full(): boolean {
    return this.queued > MAX_QUEUED || this.failure !== undefined;
  }

  get canBypass(): boolean {
    return this.sink.file !== undefined;
  }

  /** Lets `write` append to the sink's file by itself. If it fails, nothing more is written. */
  async bypass<T>(write: (file: OutputFile) => Promise<T>): Promise<T> {
    await this.flush();
    const file = this.sink.file!;
    const start = file.position;
    try {
      const result = await write(file);
      this.size += file.position - start;
      return result;
    } catch (error) {
      this.failure ??= error as EstreamError;
      throw error;
    }
  }

  /** Copies `bytes`. */
  write(bytes: Buffer): void {
    this.size += bytes.length;
    let rest = bytes;
    while (rest.length > BATCH_SIZE - this.filled) {
      const room = BATCH_SIZE - this.filled;
      this.append(rest.subarray(0, room));
      this.sendBuffer();
      rest = rest.subarray(room);
    }
    this.append(rest);
  }

  /** Takes ownership of `batch`. Returns a promise if the producer should wait. */
  pass(batch: Buffer): Promise<void> | undefined {
    if (batch.length < SMALL_BATCH) {
      this.write(batch);
      release(batch);
    } else {
      this.size += batch.length;
      this.enqueueBuffer();
      this.enqueue(batch);
      this.startWriting();
    }
    return this.ready();
  }

  /** A promise to await before writing more, if the producer should wait. */
  ready(): Promise<void> | undefined {
    if (this.full) return this.drain();
    // A write in the background is followed by the next only when the event loop turns.
    return this.queue.length > 0 ? nextTurn() : undefined;
  }

  /** `source`, but read only as fast as this output is written. */
  pacing(source: Source): Source {
    return { read: async (into) => (await this.ready(), source.read(into)) };
  }

  async drain(): Promise<void> {
    while (this.queued > MAX_QUEUED && this.writing) await this.writing;
    if (this.failure) throw this.failure;
  }

  /** Resolves once the sink has everything. */
  async flush(): Promise<void> {
    this.sendBuffer();
    while (this.writing) await this.writing;
    if (this.failure) throw this.failure;
  }

  /** As `flush`, for when something else has failed already. */
  settle(): Promise<void> {
    return this.flush().catch(() => undefined);
  }

  private append(bytes: Buffer): void {
    this.filled += copyBytes(bytes, (this.buffer ??= takeBuffer()), this.filled);

    this.timer ??= setTimeout(() => this.sendBuffer(), LINGER_MS);
  }

  private sendBuffer(): void {
    clearTimeout(this.timer);
    this.timer = undefined;
    this.enqueueBuffer();
    this.startWriting();
  }

  private enqueueBuffer(): void {
    if (this.buffer === undefined || this.filled === 0) return;
    const bytes = this.buffer.subarray(0, this.filled);
    this.buffer = undefined;
    this.filled = 0;
    if (bytes.length >= SMALL_BATCH) return this.enqueue(bytes);
    // A few header bytes must not tie up a whole buffer in the queue.
    this.enqueue(bytes.length < 1024 ? Buffer.from(bytes) : ownCopy(bytes));
    release(bytes);
  }

  private enqueue(chunk: Buffer): void {
    this.queue.push(chunk);
    this.queued += chunk.length;
  }

  private startWriting(): void {
    if (this.writing || this.failure || this.queue.length === 0) return;
    const chunks = this.queue;
    this.queue = [];
    const onWritten = (): void => {
      for (const chunk of chunks) this.queued -= chunk.length;
      chunks.forEach(release);
      this.writing = undefined;
      this.startWriting();
    };
    const onFailed = (error: unknown): void => {
      this.writing = undefined;
      this.fail(error as EstreamError);
    };
    try {
      const pending = this.sink.write(chunks);
      if (pending) this.writing = pending.then(onWritten, onFailed);
      else onWritten();
    } catch (error) {
      onFailed(error);
    }
  }

  private fail(failure: EstreamError): void {
    this.failure ??= failure;
    this.onFailure?.(this.failure);
  }
}
