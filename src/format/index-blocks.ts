// Encodes and decodes the two kinds of block that make up an archive's index. "Pieces" hold the
// compressed list of streams, and the "locator" at the archive's end says where the pieces are.
// Both are skippable blocks. Damage inside them is not an error: the reader then does without the
// index.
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
/**
 * The size limit for a piece's uncompressed content. At this size, a piece fits in a block even if
 * it does not compress at all.
 */
const MAX_PIECE_SIZE = MAX_BUFFERED_BLOCK / 2;
/**
 * The size limit for the compressed index, which is held in memory. It is enough for about ten
 * million files.
 */
export const MAX_INDEX_SIZE = 512 << 20;
/** The number of pieces is limited too, because even a tiny piece costs a reader some memory. */
export const MAX_PIECES = 1 << 16;
/**
 * The most EOF blocks that may follow the locator. There can be several, because MinIO's Go writer
 * adds another EOF block each time that it is closed.
 */
const MAX_EOF_BLOCKS = 4;

const loadZlib = lazyRequire<typeof zlib>("node:zlib");

interface Piece {
  /**
   * For each stream, the distance in bytes from its start block to the next stream, key or index
   * block.
   */
  spans: number[];
  /** The entries for these streams and keys in the seal's transcript; see transcript.ts. */
  items: Buffer;
}

interface Locator {
  /** The total size of the pieces' blocks. The seal's closing block comes right after them. */
  indexSize: number;
  /** The size of the seal's closing block. The locator comes right after it. */
  sealSize: number;
}

function encodeNumbers(numbers: number[]): Buffer {
  const bytes = Buffer.alloc(numbers.length * NUMBER_SIZE);
  // The bytes are written by hand, because Buffer's methods check their arguments, and those checks
  // take longer than compressing the result.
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

/** `startsPiece` needs at most this many bytes. */
export const PIECE_HEAD_SIZE = 32;

/** Returns whether `bytes` begin with a block that has the marker of an index piece. */
export function startsPiece(bytes: Buffer): boolean {
  return PIECE.marks(bytes, fieldEnd(bytes, 1, "integer") || 0);
}

/** Returns the piece as a block, or undefined if its content is too large for one piece. */
export function encodePiece({ spans, items }: Piece): Buffer | undefined {
  const content = Buffer.concat([encodeNumbers(spans), items]);
  if (content.length > MAX_PIECE_SIZE) return undefined;
  const packed = loadZlib().deflateSync(content, { level: 1 });
  return encodeBlock(BlockId.addition, [...PIECE.fields, spans.length, packed]).raw;
}

/** Returns the piece that `block` holds, or undefined if it is another block or is damaged. */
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

/**
 * Decodes a locator from the last bytes of `bytes`, which must end where the locator block ends.
 * Returns undefined if there are too few bytes.
 */
export function decodeLocator(bytes: Buffer): Locator | undefined {
  return attempt(() => {
    const [indexSize, sealSize] = decodeNumbers(bytes.subarray(-2 * NUMBER_SIZE), 2);
    return { indexSize, sealSize };
  });
}

const BLANK_LOCATOR = encodeLocator({ indexSize: 0, sealSize: 0 });
const EOF = encodeEof().raw;
/** The locator block lies within this many bytes of the archive's end. */
export const TRAILER_SIZE = BLANK_LOCATOR.length + MAX_EOF_BLOCKS * EOF.length;
/**
 * The size limit for the seal's closing block in an archive with an index. A reader keeps only the
 * last `LAST_BYTES` of its input, and a larger block would not lie wholly within those.
 */
export const MAX_INDEXED_SEAL = LAST_BYTES - TRAILER_SIZE;

/**
 * Looks for the locator in an archive's last bytes, and returns undefined if there is no usable
 * locator. `sealFromEnd` is the distance from the start of the seal's closing block to the end of
 * the archive.
 */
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

/**
 * Parses `bytes` as a row of whole blocks that all have the id of our additions to the format.
 * Returns undefined if they are anything else, or if there are more than `MAX_PIECES` blocks.
 */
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

/**
 * Returns the seal's closing block that the locator in `lastBytes` points to, if there is such a
 * block. This is the seal that a reader who uses the index would check.
 */
export function locatedSeal(lastBytes: Buffer): SealClose | undefined {
  const locator = findLocator(lastBytes);
  if (!locator || locator.sealFromEnd > lastBytes.length) return undefined;
  const start = lastBytes.length - locator.sealFromEnd;
  const blocks = additionsIn(lastBytes.subarray(start, start + locator.sealSize));
  return blocks?.length === 1 && blocks[0].kind === "seal-close" ? blocks[0].seal : undefined;
}
