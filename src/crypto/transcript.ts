import { createHash, type Hash } from "node:crypto";
import { BlockId, type Framed } from "../format/blocks.js";
import { copyBytes, EMPTY } from "../text/bytes.js";

const OPENING_TAG = 0x80;
const COMMITMENTS_TAG = 0x81;
const ITEM_HEAD_SIZE = 5;
/** The items of a stream take no more than this, and its start block's body. */
export const STREAM_ITEMS_SIZE = 3 * ITEM_HEAD_SIZE + 8 + 32 + 16;

export function writeItemHead(target: Buffer, at: number, tag: number, length: number): number {
  target[at] = tag;
  return target.writeUInt32BE(length, at + 1);
}

export function writeDataItem(
  target: Buffer,
  at: number,
  size: number,
  digest: Buffer | undefined,
): number {
  const start = writeItemHead(target, at, BlockId.data, 8 + (digest?.length ?? 0));
  target.writeUInt32BE(Math.floor(size / 2 ** 32), start);
  const end = target.writeUInt32BE(size >>> 0, start + 4);
  return digest ? end + copyBytes(digest, target, end) : end;
}

/** Undefined where only the length of a stream's stored bytes counts. */
export function dataHashFor(encrypted: boolean, signed: boolean): Hash | undefined {
  return signed || !encrypted ? createHash("sha256") : undefined;
}

/** The hash that a seal vouches for. Writer and reader feed it alike; see docs/format.md. */
export class Transcript {
  private readonly hash = createHash("sha256");
  /** Items are tiny, and each call into the hash costs more than hashing one. */
  private readonly pending = Buffer.allocUnsafeSlow(1 << 16);
  private filled = 0;
  private dataHash: Hash | undefined;

  constructor(
    opening: Framed,
    private readonly signed: boolean,
  ) {
    this.item(OPENING_TAG, opening.body);
  }

  /** Whether the current stream's stored bytes count, and not only their length. */
  get wantsData(): boolean {
    return this.dataHash !== undefined;
  }

  key(): void {
    this.item(BlockId.plainKey, EMPTY);
  }

  streamStart(block: Framed, encrypted: boolean): void {
    this.item(block.id, block.body);
    this.dataHash = dataHashFor(encrypted, this.signed);
  }

  data(bytes: Buffer): void {
    this.dataHash?.update(bytes);
  }

  streamEnd(block: Framed, storedSize: number): void {
    this.filled = writeDataItem(this.pending, this.filled, storedSize, this.dataHash?.digest());
    this.dataHash = undefined;
    this.item(block.id, block.body);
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

  /** Leaves room for a data item and the head of one more. */
  private item(tag: number, value: Buffer): void {
    const { pending } = this;
    const fits = this.filled + value.length + STREAM_ITEMS_SIZE <= pending.length;
    this.filled = writeItemHead(pending, this.filled, tag, value.length);
    if (!fits) return this.append(value);
    pending.set(value, this.filled);
    this.filled += value.length;
  }
}
