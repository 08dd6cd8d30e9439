import { createHash, type Hash } from "node:crypto";
import { BlockId } from "../format/blocks.js";
import { EMPTY } from "../text/bytes.js";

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

/** The hash that a seal vouches for. Writer and reader feed it alike; see docs/format.md. */
export class Transcript {
  private readonly hash = createHash("sha256");
  /** Items wait here, as a call into the hash costs more than hashing one of them. */
  private pending = Buffer.allocUnsafeSlow(1 << 16);
  private filled = 0;

  /** `opening` is the body of the seal's opening block. */
  constructor(opening: Buffer) {
    this.item(OPENING_TAG, opening);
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
    this.hash.update(this.pending.subarray(0, this.filled)).update(items);
    this.filled = 0;
  }

  digest(commitments: Buffer): Buffer {
    this.item(COMMITMENTS_TAG, commitments);
    this.append(EMPTY);
    return this.hash.digest();
  }

  private item(tag: number, value: Buffer): void {
    this.makeRoom(ITEM_HEAD_SIZE + value.length);
    this.filled = writeItem(this.pending, this.filled, tag, value);
  }

  private makeRoom(size: number): void {
    if (this.filled + size > this.pending.length) this.append(EMPTY);
    if (size > this.pending.length) this.pending = Buffer.allocUnsafeSlow(size);
  }
}
