// Buffers an archive's input, so that the parser can look at bytes before it consumes them.
import { allocateForIo } from "../io/buffer-pool.js";
import { type Source, sourceOf } from "../io/source.js";
import { copyBytes, EMPTY } from "../text/bytes.js";
import { HEAD_SIZE } from "./identify.js";

const WINDOW_SIZE = 256 << 10;
/**
 * A read or skip of at least this many bytes goes straight to the source, without passing through
 * the window's buffer.
 */
const DIRECT_SIZE = 32 << 10;
/**
 * How much to buffer after a large payload has bypassed the buffer. Another large payload is
 * likely, so this is little more than the block header between the two.
 */
const PEEK_SIZE = 256;
const LOOP_SIZE = 16;

/**
 * A buffer over the input. The bytes from `start` to `end` in `bytes` are "in view": they have been
 * read from the source, but not yet consumed.
 */
export class InputWindow {
  bytes = EMPTY;
  start = 0;
  end = 0;
  /** The position in the input of the byte at `start`. */
  offset = 0;
  /** Whether the source has ended. Some of its bytes may still be in view. */
  exhausted = false;
  /** The first bytes of the input, kept so that an error can say what kind of file it is. */
  head = EMPTY;
  private readSize = DIRECT_SIZE;

  constructor(private readonly source: Source) {}

  /**
   * Returns a window that has all of `bytes` in view and nothing more to read. `offset` is the
   * position of `bytes` in their archive.
   */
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

  /** Reads until `count` bytes are in view. Returns false if the input ends first. */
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

  /**
   * Consumes bytes by copying them to `into`. Returns their count, or 0 at the end of the input.
   */
  async read(into: Buffer): Promise<number> {
    if (this.available === 0 && into.length >= DIRECT_SIZE && !this.exhausted)
      return this.bypassed(await this.source.read(into));
    if (this.available === 0) await this.fill(1);
    return this.advance(copyBytes(this.inView, into, 0));
  }

  /**
   * Consumes up to `length` bytes and passes them to `observe`. Returns their count, or 0 at the
   * end of the input. Without `observe`, it may seek past the bytes and not read them.
   */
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

  /**
   * Goes back to the earlier position `offset`, and rewinds `source` too if the buffer does not
   * reach back that far. Returns how many bytes will be seen a second time.
   */
  rewind(offset: number, source: { rewind(offset: number): void }): number {
    const distance = this.offset - offset;
    if (distance <= this.start) return -this.advance(-distance);
    const repeated = distance + this.available;
    source.rewind(offset);
    this.moveTo(offset);
    return repeated;
  }

  /** Empties the window. Call this when the source has been moved to `offset`. */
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

  /** Accounts for `result` bytes that were read or skipped without passing through the buffer. */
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

  /**
   * Makes room in the buffer for another read. The buffer grows only when real bytes have filled
   * it, so a block that merely claims to be huge allocates nothing.
   */
  private makeRoom(): void {
    const { bytes, start, end, available } = this;
    const moves = start >= available;
    if (!moves && end < bytes.length) return;
    // Bytes are moved to the front only if that frees at least as much as it copies, and otherwise
    // the buffer grows. Always moving them would take quadratic time in a search that looks far
    // ahead.
    if (!moves || bytes.length === 0) this.bytes = allocateForIo(2 * available || WINDOW_SIZE);
    bytes.copy(this.bytes, 0, start, end);
    this.start = 0;
    this.end = available;
  }
}
