import { allocateForIo } from "../io/buffer-pool.js";
import { type Source, sourceOf } from "../io/source.js";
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
  bytes = EMPTY;
  start = 0;
  end = 0;
  /** The position of `start` in the input. */
  offset = 0;
  exhausted = false;
  /** The first bytes of the input, kept to explain a failure. */
  head = EMPTY;
  private readSize = DIRECT_SIZE;

  constructor(private readonly source: Source) {}

  /** A window on all of `bytes`, which lie at `offset` in an archive. */
  static over(bytes: Buffer, offset: number): InputWindow {
    const state = { bytes, end: bytes.length, offset, exhausted: true };
    return Object.assign(new InputWindow(sourceOf(EMPTY)), state);
  }

  get available(): number {
    return this.end - this.start;
  }

  /** The bytes that were read from the source and are not consumed yet. */
  get inView(): Buffer {
    return this.bytes.subarray(this.start, this.end);
  }

  /** Brings `count` bytes into view, unless the input ends first. */
  async fill(count: number): Promise<boolean> {
    while (this.available < count && !this.exhausted) await this.refill(count);
    return this.available >= count;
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
  async read(into: Buffer): Promise<number> {
    if (this.available === 0 && into.length >= DIRECT_SIZE && !this.exhausted)
      return this.bypassed(await this.source.read(into));
    if (this.available === 0) await this.fill(1);
    return this.advance(copyBytes(this.inView, into, 0));
  }

  /** As `read`, but drops the bytes: after `observe` has seen them, or else by seeking. */
  async skip(length: number, observe?: (bytes: Buffer) => void): Promise<number> {
    if (this.available === 0 && length >= DIRECT_SIZE && !observe && this.source.skip)
      return this.bypassed(this.source.skip(length));
    if (this.available === 0) await this.fill(1);
    return this.skipInView(length, observe);
  }

  skipInView(length: number, observe?: (bytes: Buffer) => void): number {
    const count = Math.min(length, this.available);
    observe?.(this.bytes.subarray(this.start, this.start + count));
    return this.advance(count);
  }

  /** Goes back to an earlier position. Returns how many bytes will be seen a second time. */
  rewind(offset: number, source: { rewind(offset: number): void }): number {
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
    this.exhausted = result === 0;
    this.offset += result;
    this.start = this.end = 0;
    this.readSize = PEEK_SIZE;
    return result;
  }

  private async refill(wanted: number): Promise<void> {
    this.makeRoom();
    const size = Math.max(this.readSize, wanted - this.available);
    const read = await this.source.read(this.bytes.subarray(this.end, this.end + size));
    this.exhausted = read === 0;
    if (this.head.length < HEAD_SIZE && this.head.length === this.offset + this.available) {
      const fresh = this.bytes.subarray(this.end, this.end + Math.min(read, HEAD_SIZE));
      this.head = Buffer.concat([this.head, fresh]);
    }
    this.end += read;
    this.readSize = Math.min(this.readSize * 16, WINDOW_SIZE);
  }

  /** Grows only as bytes arrive, so that a claimed length alone allocates nothing. */
  private makeRoom(): void {
    const { bytes, start, end, available } = this;
    const moves = start >= available;
    if (!moves && end < bytes.length) return;
    // Moving more bytes than it frees would make a search with a long look ahead quadratic.
    if (!moves || bytes.length === 0) this.bytes = allocateForIo(2 * available || WINDOW_SIZE);
    bytes.copy(this.bytes, 0, start, end);
    this.start = 0;
    this.end = available;
  }
}
