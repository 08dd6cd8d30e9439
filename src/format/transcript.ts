// Builds the transcript: the hash of an archive's list of keys and streams, which the seal
// authenticates. The list is a row of "items", each with a tag, a length and a value. A key has one
// item, and a stream has three: for its start block, its data and its end block.
import { createHash, type Hash } from "node:crypto";
import { EstreamError } from "../errors.js";
import { EMPTY } from "../text/bytes.js";
import { BlockId } from "./blocks.js";

const OPENING_TAG = 0x80;
const COMMITMENTS_TAG = 0x81;
const ITEM_HEAD_SIZE = 5;
/**
 * The most bytes that a stream's three items take, not counting the bodies of its start and end
 * blocks.
 */
export const STREAM_ITEMS_SIZE = 3 * ITEM_HEAD_SIZE + 8 + 32;

/** The facts about one stream that the seal authenticates. */
export interface StreamRecord {
  /** `id` and `start` are the id and the body of the stream's start block. */
  id: number;
  start: Buffer;
  /** `size` is the length of the stored data. `digest` is its SHA-256, if the seal covers that. */
  size: number;
  digest: Buffer | undefined;
  /** The body of the stream's end block. */
  end: Buffer;
}

/**
 * Returns a hash for a stream's stored data, or undefined if the seal covers only the data's
 * length. That is so for an encrypted stream in an unsigned archive, where the cipher already
 * authenticates the data.
 */
export function dataHashFor(encrypted: boolean, signed: boolean): Hash | undefined {
  return signed || !encrypted ? createHash("sha256") : undefined;
}

/**
 * Writes one item, and returns the position after it. It leaves `gap` bytes before `value` for the
 * caller to fill in.
 */
function writeItem(target: Buffer, at: number, tag: number, value: Buffer, gap = 0): number {
  target[at] = tag;
  const start = target.writeUInt32BE(gap + value.length, at + 1) + gap;
  target.set(value, start);
  return start + value.length;
}

/** Writes a stream's three items, and returns the position after them. */
export function writeStreamItems(target: Buffer, at: number, record: StreamRecord): number {
  const { id, start, size, digest = EMPTY, end } = record;
  const dataAt = writeItem(target, at, id, start);
  const endAt = writeItem(target, dataAt, BlockId.data, digest, 8);
  target.writeUInt32BE(Math.floor(size / 2 ** 32), dataAt + ITEM_HEAD_SIZE);
  target.writeUInt32BE(size >>> 0, dataAt + ITEM_HEAD_SIZE + 4);
  return writeItem(target, endAt, BlockId.end, end);
}

/** Returns whether `found` matches `known`. The digests are compared only if `known` has one. */
export function sameRecord(known: StreamRecord, found: StreamRecord): boolean {
  const sameData =
    known.size === found.size && (!known.digest || found.digest?.equals(known.digest));
  const sameBlocks =
    known.id === found.id && known.start.equals(found.start) && known.end.equals(found.end);
  return sameBlocks && sameData === true;
}

type TranscriptItem = { opening: Buffer } | "key" | StreamRecord;

/**
 * Parses a row of items, and yields the seal's opening block, each key and each stream. Throws if
 * an item is cut short, or if a stream's three items are not together.
 */
export function* readItems(items: Buffer): Generator<TranscriptItem, void> {
  let at = 0;
  const take = (tag: number): Buffer => {
    const start = at + ITEM_HEAD_SIZE;
    const end = start <= items.length ? start + items.readUInt32BE(at + 1) : Infinity;
    if (items[at] !== tag || end > items.length)
      throw new EstreamError("malformed", "an item of the transcript is invalid");
    return items.subarray(start, (at = end));
  };
  while (at < items.length) {
    const id = items[at];
    const start = take(id);
    if (id === OPENING_TAG) yield { opening: start };
    else if (id === BlockId.plainKey) yield "key";
    else {
      const [data, end] = [take(BlockId.data), take(BlockId.end)];
      const size = data.length < 8 ? NaN : data.readUInt32BE(0) * 2 ** 32 + data.readUInt32BE(4);
      yield { id, start, size, digest: data.length > 8 ? data.subarray(8) : undefined, end };
    }
  }
}

/**
 * Turns an archive's blocks into the transcript's items, and passes those to the subclass's
 * `consume`. docs/format.md defines the items.
 */
export abstract class ItemWriter {
  /**
   * Items are collected in this buffer and consumed together, because each call into a hash costs
   * more than hashing one item.
   */
  private pending = Buffer.allocUnsafeSlow(1 << 16);
  protected filled = 0;

  /** Adds the item for the seal's opening block, whose body is `opening`. */
  open(opening: Buffer): this {
    this.item(OPENING_TAG, opening);
    return this;
  }

  key(): void {
    this.item(BlockId.plainKey, EMPTY);
  }

  stream(record: StreamRecord): void {
    this.makeRoom(record.start.length + record.end.length + STREAM_ITEMS_SIZE);
    this.filled = writeStreamItems(this.pending, this.filled, record);
  }

  /** Adds items that are already encoded. */
  append(items: Buffer): void {
    this.flush();
    this.consume(items);
  }

  /** Receives the next encoded items. Their memory is reused once the call returns. */
  protected abstract consume(items: Buffer): void;

  protected flush(): void {
    if (this.filled > 0) this.consume(this.pending.subarray(0, this.filled));
    this.filled = 0;
  }

  protected item(tag: number, value: Buffer): void {
    this.makeRoom(ITEM_HEAD_SIZE + value.length);
    this.filled = writeItem(this.pending, this.filled, tag, value);
  }

  private makeRoom(size: number): void {
    if (this.filled + size > this.pending.length) this.flush();
    if (size > this.pending.length) this.pending = Buffer.allocUnsafeSlow(size);
  }
}

/** Hashes the items with SHA-256. The seal's MACs and signature cover the resulting digest. */
export class Transcript extends ItemWriter {
  private readonly hash = createHash("sha256");

  /** Adds the data keys' commitments as the last item, and returns the hash of all items. */
  digest(commitments: Buffer): Buffer {
    this.item(COMMITMENTS_TAG, commitments);
    this.flush();
    return this.hash.digest();
  }

  protected consume(items: Buffer): void {
    this.hash.update(items);
  }
}
