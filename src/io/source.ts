// Every stage reads without blocking and says WAIT when it has nothing. Whoever drives the stages
// awaits only then, so bytes that are already at hand cost no promise.
import { copyBytes } from "../text/bytes.js";
import type { RunRanges } from "./ranges.js";

export const WAIT = 0;
export const END = -1;
export type Pause = typeof WAIT | typeof END;

/** Bytes that are copied to where the reader wants them. */
export interface Source {
  /** Copies up to `length` bytes (at least 1) and returns the count, or WAIT, or END. */
  read(target: Buffer, start: number, length: number): number;
  /** Resolves when another `read` is worth trying. Failures come from `read`, not from here. */
  wait(): Promise<void>;
  /** As `read`, but passes over the bytes. Only a source that can seek has it. */
  skip?(length: number): number;
  /** After END: the last 64 KiB. A source that can skip must have it. */
  lastBytes?(): Buffer;
  /** Before the first `read`: the fast path for encrypting a large regular file. */
  sealingRanges?(): RunRanges | undefined;
  /** The fast path for a large stream in a regular file, whose data blocks begin with `lastRead`. */
  openingRanges?(lastRead: Buffer): RunRanges | undefined;
}

/** A source that holds a descriptor or an iterator. */
export interface ClosableSource extends Source {
  close(): void;
}

export class BytesSource implements Source {
  private position = 0;

  /** `ending` is asked after the last byte, and may throw. */
  constructor(
    private readonly bytes: Buffer,
    private readonly ending: () => Pause = () => END,
  ) {}

  read(target: Buffer, start: number, length: number): number {
    if (this.position === this.bytes.length) return this.ending();
    const copied = copyBytes(
      this.bytes.subarray(this.position, this.position + length),
      target,
      start,
    );
    this.position += copied;
    return copied;
  }

  wait(): Promise<void> {
    return Promise.resolve();
  }
}

/** Reads until `limit` bytes have come or the source ends. */
export async function readUpTo(source: Source, limit: number): Promise<Buffer> {
  let bytes = Buffer.allocUnsafe(Math.min(limit, 1 << 16));
  let filled = 0;
  while (filled < limit) {
    if (filled === bytes.length) bytes = Buffer.concat([bytes], Math.min(limit, filled * 2));
    const read = source.read(bytes, filled, bytes.length - filled);
    if (read === END) break;
    if (read === WAIT) await source.wait();
    filled += read;
  }
  return bytes.subarray(0, filled);
}
