import { EstreamError } from "../errors.js";
import { BytesSource, END, type Source, WAIT } from "../io/source.js";
import { EMPTY, startsWith } from "../text/bytes.js";
import { ChunkReader, cutShort, Scratch } from "./chunk-reader.js";
import { decodeBlock } from "./decode-block.js";
import {
  BLOCK_SIZE_BIAS,
  Chunk,
  corrupt,
  CRC_SIZE,
  MAGIC,
  maskedCrc,
  MAX_VARINT_SIZE,
  readVarint,
} from "./framing.js";

const MAX_SIZE_INDICATOR = 13;

function checkCrc(chunk: Buffer, covered: Buffer): void {
  if (chunk.readUInt32LE(0) === maskedCrc(covered)) return;
  throw new EstreamError("checksum", "the compressed data is damaged: a block fails its CRC");
}

/** The bytes of a MinLZ stream, or of several in a row. Each block is checked before it is given. */
export class Decompressor implements Source {
  private readonly chunks: ChunkReader;
  private readonly scratch = new Scratch();
  private block = new BytesSource(EMPTY);
  private state: "start" | "open" | "closed" = "start";
  private maxBlockSize = 0;
  private total = 0;

  constructor(private readonly source: Source) {
    this.chunks = new ChunkReader(source, (type, length) => this.checkHead(type, length));
  }

  read(target: Buffer, start: number, length: number): number {
    for (;;) {
      const read = this.block.read(target, start, length);
      if (read !== END) return read;
      const chunk = this.chunks.next();
      if (chunk === WAIT) return WAIT;
      if (chunk === END) {
        if (this.state !== "closed") throw cutShort();
        this.scratch.free();
        return END;
      }
      if (this.chunks.type === Chunk.identifier) this.open(chunk);
      else if (this.chunks.type === Chunk.eof) this.close(chunk);
      else this.block = new BytesSource(this.decode(this.chunks.type, chunk));
    }
  }

  wait(): Promise<void> {
    return this.source.wait();
  }

  private checkHead(type: number, length: number): void {
    if (type === Chunk.identifier) {
      if (length !== MAGIC.length + 1) throw corrupt("its identifier has the wrong length");
    } else if (type === Chunk.eof) {
      if (length > MAX_VARINT_SIZE) throw corrupt("its EOF chunk is too long");
    } else if (type < Chunk.uncompressed || type > Chunk.compressedOwnCrc) {
      throw new EstreamError(
        "unsupported",
        `the compressed data has a chunk of unknown type ${type}`,
      );
    } else if (this.state !== "open") {
      throw corrupt("a block has no stream identifier before it");
    } else if (length < CRC_SIZE || length > CRC_SIZE + MAX_VARINT_SIZE + this.maxBlockSize) {
      throw corrupt("a chunk's length is out of range");
    }
  }

  private open(chunk: Buffer): void {
    if (this.state === "open") throw cutShort();
    const info = chunk[MAGIC.length];
    if (!startsWith(chunk, MAGIC) || info >= 0x40 || (info & 15) > MAX_SIZE_INDICATOR) {
      throw corrupt("its identifier is invalid");
    }
    this.maxBlockSize = 1 << ((info & 15) + BLOCK_SIZE_BIAS);
    this.state = "open";
  }

  /** An EOF chunk with no identifier before it is a whole, empty stream. */
  private close(chunk: Buffer): void {
    const [total, size] = chunk.length === 0 ? [this.total, 0] : readVarint(chunk);
    if (total !== this.total || size !== chunk.length) {
      throw corrupt(`it holds ${this.total} bytes, but its EOF chunk says otherwise`);
    }
    this.state = "closed";
    this.total = 0;
  }

  private decode(type: number, chunk: Buffer): Buffer {
    const data = chunk.subarray(CRC_SIZE);
    if (type === Chunk.compressedOwnCrc) checkCrc(chunk, data);
    const block = type === Chunk.uncompressed ? data : this.expand(data);
    this.checkBlockSize(block.length);
    if (type !== Chunk.compressedOwnCrc) checkCrc(chunk, block);
    this.total += block.length;
    return block;
  }

  private expand(data: Buffer): Buffer {
    const [size, sizeWidth] = readVarint(data);
    const operations = data.subarray(sizeWidth);
    if (size === 0 || size < operations.length) throw corrupt("a block's size is impossibly small");
    this.checkBlockSize(size);
    const block = this.scratch.sized(size);
    decodeBlock(operations, block);
    return block;
  }

  private checkBlockSize(size: number): void {
    if (size > this.maxBlockSize) throw corrupt("a block is larger than its stream allows");
  }
}
