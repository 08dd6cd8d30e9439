import { createHash, type Hash } from "node:crypto";
import { EstreamError } from "../errors.js";
import { EMPTY } from "../text/bytes.js";
import { BlockId } from "./blocks.js";

const OPENING_TAG = 0x80;
const COMMITMENTS_TAG = 0x81;
const ITEM_HEAD_SIZE = 5;
/** A stream's items take no more than this, and the bodies of its start and end blocks. */
export const STREAM_ITEMS_SIZE = 3 * ITEM_HEAD_SIZE + 8 + 32;

/** What a seal covers of one stream. */
export interface StreamRecord {
  /** The start block's id and body. */
  id: number;
  start: Buffer;
  /** The length of the stored data and, where the seal hashes it, its SHA-256. */
  size: number;
  digest: Buffer | undefined;
  /** The end block's body. */
  end: Buffer;
}

/** Undefined where only the length of a stream's stored data counts. */
export function dataHashFor(encrypted: boolean, signed: boolean): Hash | undefined {
  return signed || !encrypted ? createHash("sha256") : undefined;
}

/** `gap` bytes are left before the value, for the caller to fill. Returns where the item ends. */
function writeItem(target: Buffer, at: number, tag: number, value: Buffer, gap = 0): number {
  target[at] = tag;
  const start = target.writeUInt32BE(gap + value.length, at + 1) + gap;
  target.set(value, start);
  return start + value.length;
}

/** Returns where the stream's three items end. */
export function writeStreamItems(target: Buffer, at: number, record: StreamRecord): number {
  const { id, start, size, digest = EMPTY, end } = record;
  const dataAt = writeItem(target, at, id, start);
  const endAt = writeItem(target, dataAt, BlockId.data, digest, 8);
  target.writeUInt32BE(Math.floor(size / 2 ** 32), dataAt + ITEM_HEAD_SIZE);
  target.writeUInt32BE(size >>> 0, dataAt + ITEM_HEAD_SIZE + 4);
  return writeItem(target, endAt, BlockId.end, end);
}

export function sameRecord(known: StreamRecord, found: StreamRecord): boolean {
  const sameData =
    known.size === found.size && (!known.digest || found.digest?.equals(known.digest));
  const sameBlocks =
    known.id === found.id && known.start.equals(found.start) && known.end.equals(found.end);
  return sameBlocks && sameData === true;
}

type TranscriptItem = { opening: Buffer } | "key" | StreamRecord;

/** Throws unless `items` are whole ones, with each stream's three together. */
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

/** Turns an archive's blocks into the transcript's items; see docs/format.md. */
export abstract class ItemWriter {
  /** Items wait here, as a call into a hash costs more than hashing one of them. */
  private pending = Buffer.allocUnsafeSlow(1 << 16);
  protected filled = 0;

  /** Takes the body of the seal's opening block. */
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

  /** Takes items that were written elsewhere. */
  append(items: Buffer): void {
    this.flush();
    this.consume(items);
  }

  /** `items` are valid only during the call. */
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

/** The hash that a seal vouches for. */
export class Transcript extends ItemWriter {
  private readonly hash = createHash("sha256");

  digest(commitments: Buffer): Buffer {
    this.item(COMMITMENTS_TAG, commitments);
    this.flush();
    return this.hash.digest();
  }

  protected consume(items: Buffer): void {
    this.hash.update(items);
  }
}
