import { EstreamError } from "../errors.js";
import { copyBytes, EMPTY } from "../text/bytes.js";
import { BATCH_SIZE, release, takeBuffer } from "./buffer-pool.js";
import { readFully, type Source } from "./source.js";

/** The longest that any one stage holds data back in the hope of more. */
export const LINGER_MS = 50;

/** Bytes that are handed over in buffers. The taker owns each batch, and none is empty. */
export type Batches = AsyncIterable<Buffer>;

/** Fills buffers from a source. A failure is kept, so that the bytes before it can go first. */
export class Collector {
  ended = false;
  failure: Error | undefined;
  private buffer: Buffer | undefined;
  private start = 0;
  private end = 0;
  /** A read that `fill` did not wait for. It has the buffer from `end` on, and keeps it if it fails. */
  private reading: Promise<void> | undefined;

  constructor(
    private readonly source: Source,
    private readonly capacity: number,
  ) {}

  get length(): number {
    return this.end - this.start;
  }

  /** Reads until the buffer is full, or the source ends or fails. A slow one need give only `least`. */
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

  /** Hands over the first `count` bytes as a batch, and keeps the rest. */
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

  /** Call once nothing more will be cut. */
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

/** A source's bytes as they are. Small pieces are joined, but a slow source's wait only for `least`. */
export async function* batchesOf(source: Source, least = 1): AsyncGenerator<Buffer, void> {
  const collector = new Collector(source, BATCH_SIZE);
  for (;;) {
    await collector.fill(least);
    const { length, failure } = collector;
    const isBad = failure instanceof EstreamError && failure.code === "checksum";
    if (length === 0 || isBad) return collector.finish();
    yield collector.cut(length);
  }
}

/** Gives each MiB only once another has followed it, or the batches have ended with no fault. */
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

/** Feeds one stage's batches to the next. It uses one up before it asks for another. */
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
