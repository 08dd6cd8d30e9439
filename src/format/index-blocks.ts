// The index's two kinds of block. Both are skippable, and nothing that is wrong inside one is an
// error: a reader then does without the index.
import type * as zlib from "node:zlib";
import { attempt } from "../errors.js";
import { LAST_BYTES } from "../io/source.js";
import { lazyRequire } from "../runtime.js";
import { type Block, BlockId, Marker, MAX_BUFFERED_BLOCK, type SealClose } from "./blocks.js";
import { encodeBlock, encodeEof } from "./encode.js";
import { fieldEnd } from "./fields.js";
import { blocksIn } from "./parser.js";

const PIECE = new Marker("estream/index");
const LOCATOR = new Marker("estream/index-locator");
const NUMBER_SIZE = 6;
/** The most that a piece expands to. Even if it does not compress at all, it fits in a block. */
const MAX_PIECE_SIZE = MAX_BUFFERED_BLOCK / 2;
/** The index is held in memory, compressed. This is enough for ten million files or so. */
export const MAX_INDEX_SIZE = 512 << 20;
/** Each piece costs a reader some memory, however short it is. */
export const MAX_PIECES = 1 << 16;
/** Go writes the EOF block once more for each time that it is closed. */
const MAX_EOF_BLOCKS = 4;

const loadZlib = lazyRequire<typeof zlib>("node:zlib");

interface Piece {
  /** For each stream, the bytes from its start block to the next stream, key or index block. */
  spans: number[];
  /** Whole items of the seal's transcript. */
  items: Buffer;
}

interface Locator {
  /** Of all the pieces' blocks together, which the seal's closing block follows. */
  indexSize: number;
  sealSize: number;
}

function encodeNumbers(numbers: number[]): Buffer {
  const bytes = Buffer.alloc(numbers.length * NUMBER_SIZE);
  // Buffer's own methods check their arguments, which costs more than compressing the result.
  for (let index = 0; index < numbers.length; index++) {
    let at = (index + 1) * NUMBER_SIZE;
    for (let rest = numbers[index]; rest > 0; rest = Math.floor(rest / 256))
      bytes[--at] = rest % 256;
  }
  return bytes;
}

function decodeNumbers(bytes: Buffer, count: number): number[] {
  if (count * NUMBER_SIZE > bytes.length) throw new RangeError("too few bytes");
  return Array.from({ length: count }, (_, at) => bytes.readUIntBE(at * NUMBER_SIZE, NUMBER_SIZE));
}

export function indexBlockKind({ id, body }: Block): "index" | "index-locator" | undefined {
  if (id !== BlockId.addition) return undefined;
  return PIECE.marks(body) ? "index" : LOCATOR.marks(body) ? "index-locator" : undefined;
}

/** Enough bytes for `startsPiece`. */
export const PIECE_HEAD_SIZE = 32;

export function startsPiece(bytes: Buffer): boolean {
  return PIECE.marks(bytes, fieldEnd(bytes, 1, "integer") || 0);
}

/** Undefined if it is too large. */
export function encodePiece({ spans, items }: Piece): Buffer | undefined {
  const content = Buffer.concat([encodeNumbers(spans), items]);
  if (content.length > MAX_PIECE_SIZE) return undefined;
  const packed = loadZlib().deflateSync(content, { level: 1 });
  return encodeBlock(BlockId.addition, [...PIECE.fields, spans.length, packed]).raw;
}

export function decodePiece(block: Block): Piece | undefined {
  if (indexBlockKind(block) !== "index") return undefined;
  return attempt(() => {
    const fields = PIECE.open(block.body);
    const count = fields.integer("count");
    const limits = { maxOutputLength: MAX_PIECE_SIZE, chunkSize: 512 << 10 };
    const content = loadZlib().inflateSync(fields.bin("piece"), limits);
    return { spans: decodeNumbers(content, count), items: content.subarray(count * NUMBER_SIZE) };
  });
}

export function encodeLocator({ indexSize, sealSize }: Locator): Buffer {
  return encodeBlock(BlockId.addition, [...LOCATOR.fields, encodeNumbers([indexSize, sealSize])])
    .raw;
}

/** `bytes` end with the locator's body. */
export function decodeLocator(bytes: Buffer): Locator | undefined {
  return attempt(() => {
    const [indexSize, sealSize] = decodeNumbers(bytes.subarray(-2 * NUMBER_SIZE), 2);
    return { indexSize, sealSize };
  });
}

const BLANK_LOCATOR = encodeLocator({ indexSize: 0, sealSize: 0 });
const EOF = encodeEof().raw;
/** The locator lies within this many bytes of the archive's end. */
export const TRAILER_SIZE = BLANK_LOCATOR.length + MAX_EOF_BLOCKS * EOF.length;
/** A larger closing block would not be among the last bytes that a scan keeps. */
export const MAX_INDEXED_SEAL = LAST_BYTES - TRAILER_SIZE;

/** The locator that an archive's last bytes hold, and how far before their end the seal closes. */
export function findLocator(lastBytes: Buffer): (Locator & { sealFromEnd: number }) | undefined {
  const constant = BLANK_LOCATOR.subarray(0, -2 * NUMBER_SIZE);
  for (let count = 1; count <= MAX_EOF_BLOCKS; count++) {
    const end = lastBytes.length - count * EOF.length;
    const start = end - BLANK_LOCATOR.length;
    if (start < 0 || !lastBytes.subarray(end, end + EOF.length).equals(EOF)) break;
    if (!lastBytes.subarray(start, start + constant.length).equals(constant)) continue;
    const locator = decodeLocator(lastBytes.subarray(start, end))!;
    const sealFromEnd = lastBytes.length - start + locator.sealSize;
    return locator.sealSize <= MAX_INDEXED_SEAL ? { ...locator, sealFromEnd } : undefined;
  }
  return undefined;
}

/** The blocks that fill `bytes`, if all of them are our additions and they are not too many. */
export function additionsIn(bytes: Buffer): Block[] | undefined {
  return attempt(() => {
    const blocks: Block[] = [];
    for (const block of blocksIn(bytes)) {
      const isHeld = block.id === BlockId.addition && block.body.length === block.length;
      if (!isHeld || blocks.push(block) > MAX_PIECES) return undefined;
    }
    return blocks;
  });
}

/** The seal that an archive's last bytes lead to. A reader of the index takes this one. */
export function locatedSeal(lastBytes: Buffer): SealClose | undefined {
  const locator = findLocator(lastBytes);
  if (!locator || locator.sealFromEnd > lastBytes.length) return undefined;
  const start = lastBytes.length - locator.sealFromEnd;
  const blocks = additionsIn(lastBytes.subarray(start, start + locator.sealSize));
  return blocks?.length === 1 && blocks[0].kind === "seal-close" ? blocks[0].seal : undefined;
}
