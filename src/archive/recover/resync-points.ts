// Finds resync points: the places in damaged bytes where a block seems to start, so that the parser is
// worth trying again. It looks only at the shape of blocks, and is stricter than the parser, so that
// random bytes do not pass for a block.
import { CHECKSUM_NAMES } from "../../codec/checksums.js";
import { NONCE_SIZE } from "../../codec/cipher.js";
import {
  BlockId,
  DATA_KEY_SIZE,
  DIGEST_SIZE,
  MAJOR_VERSION,
  type Marker,
  MINOR_VERSION,
  RECIPIENT,
  SEAL_CLOSE,
  SEAL_OPEN,
  WRAP,
} from "../../format/blocks.js";
import { binHeadWidth, fieldEnd, readInteger } from "../../format/fields.js";
import type { InputWindow } from "../../format/window.js";
import { EMPTY } from "../../text/bytes.js";

/**
 * How many bytes the search keeps in view past a position. That is enough for a start block with the
 * longest name and metadata.
 */
const LOOK_AHEAD = 160 << 10;
/**
 * To judge whether a data block is real, the search looks at the block that follows it. It does so only
 * for data blocks up to this size, since both must be in memory.
 */
const MAX_CHAINED = 2 << 20;
const ADDITION = BlockId.addition & 0xff;
const STARTS: number[] = [
  BlockId.encryptedStream,
  BlockId.plainStream,
  BlockId.compressedPlainStream,
  BlockId.compressedEncryptedStream,
];

/**
 * The offset at which a stream, a key or the archive's closing blocks begin. `isArchive` means that a
 * header or a seal's opening block came first, so a whole archive starts here.
 */
interface ResyncPoint {
  offset: number;
  isArchive: boolean;
}

/**
 * Returns where the body of the block at `at` starts and ends, given that its id takes one byte. The end
 * is NaN if no length can be read there.
 */
function bodyAt(bytes: Buffer, at: number): [start: number, end: number] {
  const start = fieldEnd(bytes, at + 1, "integer");
  return [start, start <= bytes.length ? start + readInteger(bytes, at + 1) : NaN];
}

/**
 * Returns where the block at `at` ends, if it has this id and its body is exactly one MessagePack binary
 * field. Otherwise it returns NaN.
 */
function oneBinEnd(bytes: Buffer, at: number, id: number): number {
  if (bytes[at] !== id) return NaN;
  const [start, end] = bodyAt(bytes, at);
  return fieldEnd(bytes, start, "bin") === end ? end : NaN;
}

function continuesStream(bytes: Buffer, at: number): boolean {
  return oneBinEnd(bytes, at, BlockId.data) > 0 || oneBinEnd(bytes, at, BlockId.end) > 0;
}

function isStart(bytes: Buffer, at: number): boolean {
  const id = bytes[at];
  if (!STARTS.includes(id)) return false;
  const [start, end] = bodyAt(bytes, at);
  const typeAt = fieldEnd(bytes, fieldEnd(bytes, start, "str"), "bin");
  const encrypted = id === BlockId.encryptedStream || id === BlockId.compressedEncryptedStream;
  const fieldsEnd = encrypted ? fieldEnd(bytes, typeAt + 1, "bin") : typeAt + 1;
  if (fieldsEnd !== end || !(bytes[typeAt] < CHECKSUM_NAMES.length)) return false;
  return encrypted
    ? end - typeAt === 3 + NONCE_SIZE
    : continuesStream(bytes, end) || bytes[end] >= 0xe0;
}

function isAddition(bytes: Buffer, at: number, markers: Marker[]): boolean {
  if (bytes[at] !== ADDITION) return false;
  const [start] = bodyAt(bytes, at);
  return start > 0 && markers.some((marker) => marker.marks(bytes, start));
}

function isKey(bytes: Buffer, at: number): boolean {
  if (bytes[at] === BlockId.plainKey) {
    const end = oneBinEnd(bytes, at, BlockId.plainKey);
    return end - at === 4 + DATA_KEY_SIZE && bytes[end] !== BlockId.end;
  }
  if (bytes[at] !== BlockId.wrappedKey) return isAddition(bytes, at, [RECIPIENT, WRAP]);
  const [start, end] = bodyAt(bytes, at);
  const wrappedAt = fieldEnd(bytes, start, "bin");
  const fieldsEnd = fieldEnd(bytes, wrappedAt, "bin");
  const isDer = bytes[start + binHeadWidth(bytes[start])] === 0x30;
  return isDer && (fieldsEnd === end || fieldsEnd + 2 + DIGEST_SIZE === end);
}

function resyncPointAt(bytes: Buffer, at: number): ResyncPoint | undefined {
  if (isStart(bytes, at) || isKey(bytes, at) || isAddition(bytes, at, [SEAL_CLOSE])) {
    return { offset: at, isArchive: false };
  }
  if (isAddition(bytes, at, [SEAL_OPEN])) return { offset: at, isArchive: true };
  if (bytes[at] === MAJOR_VERSION && bytes[at + 1] === MINOR_VERSION) {
    if (isStart(bytes, at + 2) || isKey(bytes, at + 2)) return { offset: at + 2, isArchive: true };
  }
  const end = oneBinEnd(bytes, at, BlockId.end);
  const isLast = end - at <= 12 && bytes[end] === BlockId.eof && bytes[end + 1] === 0;
  return isLast ? { offset: end, isArchive: false } : undefined;
}

/**
 * Returns whether a block's body contains a start block or a key block. That happens when damage has made
 * the block's length too large.
 */
export function holdsBlock(body: Buffer): boolean {
  return body.some((_, at) => isStart(body, at) || isKey(body, at));
}

/**
 * If `bytes` start with a data block, returns as much of its data as they hold. Otherwise it returns an
 * empty buffer.
 */
export function firstData(bytes: Buffer): Buffer {
  const end = oneBinEnd(bytes, 0, BlockId.data);
  const [start] = bodyAt(bytes, 0);
  return end > 0 ? bytes.subarray(start + binHeadWidth(bytes[start]), end) : EMPTY;
}

/**
 * Searches the input for the next resync point. It is used each time that the parser meets a fault it
 * cannot go on from.
 */
export class ResyncSearch {
  /**
   * The furthest end of any data block that the search has passed and that seems real. A resync point
   * before this offset lies inside a stream's content.
   */
  dataEnd = 0;
  /**
   * Data blocks that start before this offset hold encrypted bytes, so no nested archive can be found
   * inside them.
   */
  ciphertextUntil = 0;

  constructor(private readonly window: InputWindow) {}

  /**
   * Moves the input to the next resync point whose offset `wanted` accepts, and returns it. Returns
   * undefined at the end of the input.
   */
  async next(wanted: (offset: number) => boolean): Promise<ResyncPoint | undefined> {
    const { window } = this;
    for (;;) {
      await window.fill(LOOK_AHEAD);
      if (window.available === 0) return undefined;
      const bytes = window.bytes.subarray(window.start, window.end);
      const count = window.exhausted ? bytes.length : bytes.length - LOOK_AHEAD + 1;
      let at = 0;
      for (; at < count; at++) {
        const id = bytes[at];
        if (id === 0 || (id > BlockId.compressedEncryptedStream && id !== ADDITION)) continue;
        const dataEnd = oneBinEnd(bytes, at, BlockId.data);
        if (dataEnd - at <= MAX_CHAINED) {
          if (dataEnd + LOOK_AHEAD > bytes.length && !window.exhausted) break;
          this.passData(bytes, at, dataEnd);
        }
        const found = resyncPointAt(bytes, at);
        if (!found || !wanted(window.offset + found.offset)) continue;
        window.advance(found.offset);
        return { offset: window.offset, isArchive: found.isArchive };
      }
      window.advance(at);
      const size = oneBinEnd(bytes, at, BlockId.data) - at;
      if (at < count) await window.fill(size + LOOK_AHEAD);
    }
  }

  private passData(bytes: Buffer, at: number, end: number): void {
    const { offset } = this.window;
    if (offset + at < this.ciphertextUntil) return;
    // A data block that reaches past the end of the input is believed if the input was cut short. But an
    // input that ends in an EOF block was not cut, so there the block's length cannot be trusted.
    const isCut = end >= bytes.length && !(bytes.at(-2) === BlockId.eof && bytes.at(-1) === 0);
    const chained = offset + at === this.dataEnd || isCut || continuesStream(bytes, end);
    if (chained) this.dataEnd = Math.max(this.dataEnd, offset + end);
  }
}
