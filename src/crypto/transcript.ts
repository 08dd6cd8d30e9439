import { createHash, type Hash } from "node:crypto";
import { BlockId, type Framed } from "../format/blocks.js";
import { EMPTY } from "../text/bytes.js";

const OPENING_TAG = 0x80;
const COMMITMENTS_TAG = 0x81;
const ITEM_HEAD_SIZE = 5;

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
    this.dataHash = this.signed || !encrypted ? createHash("sha256") : undefined;
  }

  data(bytes: Buffer): void {
    this.dataHash?.update(bytes);
  }

  streamEnd(block: Framed, storedSize: number): void {
    const size = Buffer.allocUnsafe(8);
    size.writeUInt32BE(Math.floor(storedSize / 2 ** 32), 0);
    size.writeUInt32BE(storedSize >>> 0, 4);
    this.item(BlockId.data, this.dataHash ? Buffer.concat([size, this.dataHash.digest()]) : size);
    this.dataHash = undefined;
    this.item(block.id, block.body);
  }

  digest(commitments: Buffer): Buffer {
    this.item(COMMITMENTS_TAG, commitments);
    this.flush();
    return this.hash.digest();
  }

  private item(tag: number, bytes: Buffer): void {
    const fits = this.filled + 2 * ITEM_HEAD_SIZE + bytes.length <= this.pending.length;
    this.pending[this.filled] = tag;
    this.filled = this.pending.writeUInt32BE(bytes.length, this.filled + 1);
    if (fits) {
      this.pending.set(bytes, this.filled);
      this.filled += bytes.length;
    } else {
      this.flush();
      this.hash.update(bytes);
    }
  }

  private flush(): void {
    this.hash.update(this.pending.subarray(0, this.filled));
    this.filled = 0;
  }
}
