import type { RewindableSource } from "../archive/recover/recovery.js";
import { allocateForIo } from "../io/buffer-pool.js";
import { END, type Source, WAIT } from "../io/source.js";
import { copyBytes, EMPTY } from "../text/bytes.js";
import { HEAD_SIZE } from "./identify.js";

const WINDOW_SIZE = 256 << 10;
/** From this size on, a payload goes from the source to its target without a stop here. */
const DIRECT_SIZE = 32 << 10;
/** After a large payload another is likely, so read little more than the header between them. */
const PEEK_SIZE = 256;
const LOOP_SIZE = 16;

/** The part of the input that the parser can see: `bytes`, from `start` to `end`. */
export class InputWindow {
  bytes: Buffer = allocateForIo(WINDOW_SIZE);
  start = 0;
  end = 0;
  /** The position of `start` in the input. */
  offset = 0;
  exhausted = false;
  /** The first bytes of the input, kept to explain a failure. */
  head = EMPTY;
  private readSize = DIRECT_SIZE;

  constructor(private readonly source: Source) {}

  get available(): number {
    return this.end - this.start;
  }

  /** The bytes that were read from the source and are not consumed yet. */
  get inView(): Buffer {
    return this.bytes.subarray(this.start, this.end);
  }

  /** Tries to bring `count` bytes into view. */
  has(count: number): boolean {
    while (this.end - this.start < count) {
      if (!this.refill(count)) return false;
    }
    return true;
  }

  /** Consumes `count` bytes that are in view, and returns a copy. */
  take(count: number): Buffer {
    const copy = Buffer.allocUnsafe(count);
    const { bytes, start } = this;
    // Most blocks are a few bytes long, and a loop copies those faster than a native call.
    if (count > LOOP_SIZE) bytes.copy(copy, 0, start, start + count);
    else for (let index = 0; index < count; index++) copy[index] = bytes[start + index];
    this.advance(count);
    return copy;
  }

  /** As `Source.read`. */
  read(target: Buffer, start: number, length: number): number {
    if (this.available === 0 && length >= DIRECT_SIZE && !this.exhausted) {
      return this.bypassed(this.source.read(target, start, length));
    }
    if (!this.has(1)) return this.exhausted ? END : WAIT;
    const count = Math.min(length, this.available);
    copyBytes(this.bytes.subarray(this.start, this.start + count), target, start);
    return this.advance(count);
  }

  /** As `read`, but drops the bytes: after `observe` has seen them, or else by seeking. */
  skip(length: number, observe?: (bytes: Buffer) => void): number {
    if (this.available === 0 && length >= DIRECT_SIZE && !observe && this.source.skip) {
      return this.bypassed(this.source.skip(length));
    }
    if (!this.has(1)) return this.exhausted ? END : WAIT;
    const count = Math.min(length, this.available);
    observe?.(this.bytes.subarray(this.start, this.start + count));
    return this.advance(count);
  }

  /** Goes back to an earlier position. Returns how many bytes will be seen a second time. */
  rewind(offset: number, source: RewindableSource): number {
    const distance = this.offset - offset;
    if (distance <= this.start) return -this.advance(-distance);
    const repeated = distance + this.available;
    source.rewind(offset);
    this.moveTo(offset);
    return repeated;
  }

  /** Call when the source has been moved to `offset`. */
  moveTo(offset: number): void {
    this.offset = offset;
    this.start = this.end = 0;
    this.exhausted = false;
  }

  advance(count: number): number {
    this.start += count;
    this.offset += count;
    return count;
  }

  private bypassed(result: number): number {
    if (result === END) this.exhausted = true;
    else this.offset += result;
    this.start = this.end = 0;
    this.readSize = PEEK_SIZE;
    return result;
  }

  private refill(wanted: number): boolean {
    if (this.exhausted) return false;
    this.makeRoom();
    const size = Math.max(this.readSize, wanted - this.available);
    const read = this.source.read(
      this.bytes,
      this.end,
      Math.min(size, this.bytes.length - this.end),
    );
    if (read === END) this.exhausted = true;
    if (read === END || read === WAIT) return false;
    if (this.head.length < HEAD_SIZE && this.head.length === this.offset + this.available) {
      const fresh = this.bytes.subarray(this.end, this.end + Math.min(read, HEAD_SIZE));
      this.head = Buffer.concat([this.head, fresh]);
    }
    this.end += read;
    this.readSize = Math.min(this.readSize * 16, WINDOW_SIZE);
    return true;
  }

  /** Grows only as bytes arrive, so that a claimed length alone allocates nothing. */
  private makeRoom(): void {
    const { bytes, start, end, available } = this;
    const moves = start >= available;
    if (!moves && end < bytes.length) return;
    // Moving more bytes than it frees would make a search with a long look ahead quadratic.
    if (!moves) this.bytes = allocateForIo(2 * available);
    bytes.copy(this.bytes, 0, start, end);
    this.start = 0;
    this.end = available;
  }
}
