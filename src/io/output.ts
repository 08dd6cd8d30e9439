// Buffers the bytes that a job writes, and passes them to a sink such as a file, pipe or upload.
import type { EstreamError } from "../errors.js";
import { copyBytes, ownCopy } from "../text/bytes.js";
import { LINGER_MS } from "./batches.js";
import { BATCH_SIZE, release, takeBuffer } from "./buffer-pool.js";
import { nextTurn } from "./job-control.js";
import type { OutputFile, Source } from "./source.js";

/** A destination for bytes. */
export interface Sink {
  /**
   * Writes the chunks. The caller reuses their memory as soon as this returns or its promise
   * resolves, and makes no other call until then.
   */
  write(chunks: Buffer[]): Promise<void> | void;

  /**
   * Registers a listener for failures. Only a sink that can fail between writes has this method.
   */
  watch?(onFailure: (failure: EstreamError) => void): void;
  /** The regular file behind this sink, if other code may write to it directly by position. */
  file?: OutputFile;
}

/**
 * A batch shorter than this is copied into a shared buffer, which costs less than writing it
 * separately.
 */
export const SMALL_BATCH = BATCH_SIZE / 4;
const MAX_QUEUED = 6 * BATCH_SIZE;

/**
 * A write buffer in front of a `Sink`. It joins small writes, and queues data so that the producer
 * can go on while the sink is writing. The producer must wait while `full` is true.
 */
export class Output {
  /** The total number of bytes that this output has accepted. */
  size = 0;
  private buffer: Buffer | undefined;
  private filled = 0;
  private queue: Buffer[] = [];
  private queued = 0;

  private writing: Promise<void> | undefined;
  private timer: NodeJS.Timeout | undefined;
  private failure: EstreamError | undefined;

  /**
   * `onFailure` is called when the sink fails. It lets the job stop a producer that is waiting for
   * its own input, and would not notice the failure until its next write.
   */
  constructor(
    private readonly sink: Sink,
    private readonly onFailure?: (failure: EstreamError) => void,
  ) {
    sink.watch?.((failure) => this.fail(failure));
  }

  /**
   * Whether the producer must await `drain` before it writes more. This is also true after a
   * failure, so that `drain` can throw the error.
   */
  get full(): boolean {
    return this.queued > MAX_QUEUED || this.failure !== undefined;
  }

  get canBypass(): boolean {
    return this.sink.file !== undefined;
  }

  /**
   * Flushes this output, and then lets `write` append directly to the sink's file. If `write`
   * fails, this output writes nothing more. Call this only if `canBypass` is true.
   */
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

  /** Adds a copy of `bytes` to the output, so the caller may reuse their memory at once. */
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

  /**
   * Adds `batch` to the output, and takes over the job of releasing it. Returns a promise if the
   * producer should wait before it writes more.
   */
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

  /**
   * Returns a promise if the producer should wait before it writes more, and otherwise undefined.
   */
  ready(): Promise<void> | undefined {
    if (this.full) return this.drain();
    // Queued data waits for the running write's callback, which fires only when the event loop
    // turns. So a busy producer must yield to keep the sink writing.
    return this.queue.length > 0 ? nextTurn() : undefined;
  }

  /** Wraps `source` so that each read first waits until this output is ready for more. */
  pacing(source: Source): Source {
    return { read: async (into) => (await this.ready(), source.read(into)) };
  }

  /** Waits until the queue has room again. Throws if the sink has failed. */
  async drain(): Promise<void> {
    while (this.queued > MAX_QUEUED && this.writing) await this.writing;
    if (this.failure) throw this.failure;
  }

  /** Waits until the sink has written everything. Throws if the sink has failed. */
  async flush(): Promise<void> {
    this.sendBuffer();
    while (this.writing) await this.writing;
    if (this.failure) throw this.failure;
  }

  /**
   * Does the same as `flush`, but never throws. Use it when another error is already being
   * reported.
   */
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
    // Short data is copied out, so that a few header bytes do not hold a 1 MiB pooled buffer while
    // they wait in the queue.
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
