// Converts between the two ways in which bytes move: a `Source`, which copies bytes into the
// reader's buffer, and `Batches`, which hands over pooled buffers of up to 1 MiB.
import { EstreamError } from "../errors.js";
import { copyBytes, EMPTY } from "../text/bytes.js";
import { BATCH_SIZE, release, takeBuffer } from "./buffer-pool.js";
import { readFully, type Source } from "./source.js";

/** The longest time for which a stage of the pipeline holds data back while it waits for more. */
export const LINGER_MS = 50;

/**
 * A sequence of non-empty buffers. Whoever receives a batch owns it, and must release it to the
 * pool or pass it on.
 */
export type Batches = AsyncIterable<Buffer>;

/**
 * Reads a source into pooled buffers, from which the caller cuts batches. A read error is stored
 * and thrown only by `finish`, so that the caller can first pass on the bytes that came before it.
 */
export class Collector {
  ended = false;
  failure: Error | undefined;
  private buffer: Buffer | undefined;
  private start = 0;
  private end = 0;
  /**
   * A read that is still running because `fill` stopped waiting for it. It may write to the buffer
   * from `end` on, so the buffer cannot be handed over meanwhile, or ever if the read fails.
   */
  private reading: Promise<void> | undefined;

  constructor(
    private readonly source: Source,
    private readonly capacity: number,
  ) {}

  get length(): number {
    return this.end - this.start;
  }

  /**
   * Reads until the buffer is full, or the source ends or fails. Once it has `least` bytes, it
   * waits at most `LINGER_MS` for more.
   */
  async fill(least: number): Promise<void> {
    let timer: NodeJS.Timeout | undefined;
    let overdue: Promise<true> | undefined;
    while (!this.ended && !this.failure && this.length < this.capacity) {
      const reading = (this.reading ??= this.read().then(() => (this.reading = undefined)));
      if (this.length >= least)
        overdue ??= new Promise((resolve) => (timer = setTimeout(resolve, LINGER_MS, true)));
      if (await (overdue ? Promise.race([reading, overdue]) : reading)) break;
    }
    clearTimeout(timer);
  }

  /** Returns the first `count` bytes as a batch that the caller owns, and keeps the rest. */
  cut(count: number): Buffer {
    const { start, end } = this;
    const buffer = this.buffer ?? takeBuffer();
    if (this.reading || this.failure || start > 0) {
      const copy = takeBuffer();
      this.start += count;
      return copy.subarray(0, copyBytes(buffer.subarray(start, start + count), copy, 0));
    }
    this.buffer = count < end ? takeBuffer() : undefined;
    this.end = this.buffer ? copyBytes(buffer.subarray(count, end), this.buffer, 0) : 0;
    return buffer.subarray(0, count);
  }

  /**
   * Throws the source's error if it failed, and otherwise releases the buffer. Call this after the
   * last `cut`.
   */
  finish(): void {
    if (this.failure) throw this.failure;
    if (this.buffer) release(this.buffer);
  }

  private async read(): Promise<void> {
    const buffer = (this.buffer ??= takeBuffer());
    if (this.start > 0) buffer.copyWithin(0, this.start, this.end);
    [this.start, this.end] = [0, this.length];
    try {
      const read = await this.source.read(buffer.subarray(this.end, this.capacity));
      this.end += read;
      this.ended = read === 0;
    } catch (error) {
      this.failure = error as Error;
    }
  }
}

/**
 * Yields a source's bytes in batches. Small reads are joined into full batches, but if the source
 * is slow, a batch is sent on once it has `least` bytes and has waited `LINGER_MS`.
 */
export async function* batchesOf(source: Source, least = 1): AsyncGenerator<Buffer, void> {
  const collector = new Collector(source, BATCH_SIZE);
  for (;;) {
    await collector.fill(least);
    const { length, failure } = collector;
    // After a checksum error the collected bytes may be the damaged ones, so they are dropped.
    const isBad = failure instanceof EstreamError && failure.code === "checksum";
    if (length === 0 || isBad) return collector.finish();
    yield collector.cut(length);
  }
}

/**
 * Yields the same bytes 1 MiB at a time, but holds each MiB back until the next has been read or
 * the input has ended without error. So an error at the input's end is thrown before the last bytes
 * are passed on.
 */
export async function* holdingBack(batches: Batches): AsyncGenerator<Buffer, void, void> {
  const source = joined(batches);
  for (let held = EMPTY; ;) {
    const buffer = takeBuffer().subarray(0, BATCH_SIZE);
    const size = await readFully(source, buffer);
    if (held.length > 0) yield held;
    held = buffer.subarray(0, size);
    if (size < BATCH_SIZE) return size > 0 ? yield held : release(buffer);
  }
}

/**
 * Returns a source that reads the bytes of `batches` in order. It copies out and releases each
 * batch before it asks for the next.
 */
export function joined(batches: Batches): Source {
  const iterator = batches[Symbol.asyncIterator]();
  let rest = EMPTY;
  return {
    read: async (into) => {
      while (rest.length === 0) {
        const step = await iterator.next();
        if (step.done) return 0;
        rest = step.value;
      }
      const copied = copyBytes(rest.subarray(0, into.length), into, 0);
      rest = rest.subarray(copied);
      if (rest.length === 0) release(rest);
      return copied;
    },
  };
}
