// Converts between bytes and strings, and copies bytes. File names are bytes that need not be valid
// UTF-8. In a string, each "stray" byte (0x80-0xff, outside any valid sequence) is represented by a
// lone surrogate U+DC80-U+DCFF, as in Python's "surrogateescape". So the conversion loses nothing.
import { isUtf8 } from "node:buffer";

const STRAY_BYTE = /([\udc80-\udcff])/u;
const STRAY_BASE = 0xdc00;

export const EMPTY: Buffer = Buffer.alloc(0);

export function asBuffer(bytes: Uint8Array): Buffer {
  return Buffer.isBuffer(bytes) ? bytes : Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
}

/**
 * Copies as much of `source` as fits into `target` at position `at`, and returns the number of
 * bytes copied. The two must not overlap. We use `fill` because it is a memcpy, whereas `set` and
 * `copy` go one byte at a time on memory that threads share.
 */
export function copyBytes(source: Uint8Array, target: Buffer, at: number): number {
  const count = Math.min(source.length, target.length - at);
  if (count === source.length && count < 128) target.set(source, at);
  else if (count > 0) target.fill(source, at, at + count);
  return count;
}

/**
 * Copies bytes, or joins several pieces, into a buffer with memory of its own. `Buffer.from` and
 * `Buffer.concat` may instead return a slice of a pool that also holds unrelated data.
 */
export function ownCopy(bytes: Uint8Array | Uint8Array[]): Buffer {
  const pieces = Array.isArray(bytes) ? bytes : [bytes];
  const copy = Buffer.allocUnsafeSlow(pieces.reduce((size, piece) => size + piece.length, 0));
  let at = 0;
  for (const piece of pieces) at += copyBytes(piece, copy, at);
  return copy;
}

export function startsWith(bytes: Buffer, prefix: Buffer, at = 0): boolean {
  if (bytes.length - at < prefix.length) return false;
  for (let index = 0; index < prefix.length; index++) {
    if (bytes[at + index] !== prefix[index]) return false;
  }
  return true;
}

export function hasStrayBytes(text: string): boolean {
  return !text.isWellFormed() && STRAY_BYTE.test(text);
}

/**
 * Decodes UTF-8, and represents each invalid byte as a lone surrogate so that `textToBytes` can
 * restore it.
 */
export function bytesToText(bytes: Buffer): string {
  const decoded = bytes.toString();
  if (!decoded.includes("\ufffd")) return decoded;
  let text = "";
  for (let at = 0; at < bytes.length;) {
    const lead = bytes[at];
    const sequence = bytes.subarray(
      at,
      at + (lead < 0xc0 ? 1 : lead < 0xe0 ? 2 : lead < 0xf0 ? 3 : 4),
    );
    const valid = isUtf8(sequence);
    text += valid ? sequence.toString() : String.fromCharCode(STRAY_BASE + lead);
    at += valid ? sequence.length : 1;
  }
  return text;
}

/**
 * Encodes text as UTF-8, and restores the invalid bytes that `bytesToText` represented as lone
 * surrogates.
 */
export function textToBytes(text: string): Buffer {
  if (!hasStrayBytes(text)) return Buffer.from(text);
  const pieces = text
    .split(STRAY_BYTE)
    .map((piece, index) =>
      index % 2 === 1 ? Buffer.of(piece.charCodeAt(0) - STRAY_BASE) : Buffer.from(piece),
    );
  return Buffer.concat(pieces);
}

function decodeUtf16(bytes: Buffer, littleEndian: boolean): string {
  const units = Buffer.from(bytes.subarray(0, bytes.length & ~1));
  return (littleEndian ? units : units.swap16()).toString("utf16le");
}

function decodeUtf32(bytes: Buffer, littleEndian: boolean): string {
  let text = "";
  for (let at = 0; at + 4 <= bytes.length; at += 4) {
    const code = littleEndian ? bytes.readUInt32LE(at) : bytes.readUInt32BE(at);
    text += String.fromCodePoint(code > 0x10ffff ? 0xfffd : code);
  }
  return text;
}

type Encoding = [markSize: number, unitSize: 1 | 2 | 4, littleEndian?: boolean];

const MARKS: [hex: string, Encoding][] = [
  ["fffe0000", [4, 4, true]],
  ["0000feff", [4, 4, false]],
  ["fffe", [2, 2, true]],
  ["feff", [2, 2, false]],
  ["efbbbf", [3, 1]],
];

/**
 * Detects UTF-16 that has no byte-order mark. Mostly ASCII text in UTF-16 has many zero bytes,
 * either at the odd or at the even positions, depending on the byte order.
 */
function guessUtf16(bytes: Buffer): Encoding | undefined {
  const zeros = [0, 0];
  const sample = bytes.subarray(0, 4096);
  sample.forEach((byte, at) => (zeros[at % 2] += byte === 0 ? 1 : 0));
  const [even, odd] = zeros;
  const lopsided = Math.abs(odd - even) > sample.length / 4;
  return lopsided && bytes.length % 2 === 0 ? [0, 2, odd > even] : undefined;
}

/**
 * Decodes a text file piece by piece, and detects whether it is UTF-8, UTF-16 or UTF-32. Invalid
 * bytes in UTF-8 are kept, as in `bytesToText`.
 */
export class TextFileDecoder {
  private encoding: Encoding | undefined;
  private held = EMPTY;

  constructor(private readonly nulSeparated = false) {}

  /**
   * Decodes the next piece of the file. Every piece except the last must be a multiple of 4 bytes
   * long.
   */
  decode(piece: Buffer, last: boolean): string {
    const start = this.encoding ? 0 : (this.encoding = this.detect(piece))[0];
    const [, unitSize, littleEndian = false] = this.encoding;
    const fresh = piece.subarray(start);
    if (unitSize > 1) return (unitSize === 2 ? decodeUtf16 : decodeUtf32)(fresh, littleEndian);
    const bytes = this.held.length > 0 ? Buffer.concat([this.held, fresh]) : fresh;
    // The last UTF-8 character may continue in the next piece, so we hold its bytes back until
    // then.
    const lead = last ? -1 : bytes.subarray(-3).findLastIndex((byte) => byte >= 0xc0);
    const end = lead < 0 ? bytes.length : bytes.length - 3 + lead;
    this.held = bytes.subarray(end);
    return bytesToText(bytes.subarray(0, end));
  }

  private detect(bytes: Buffer): Encoding {
    const head = bytes.toString("hex", 0, 4);
    const marked = MARKS.find(([mark]) => head.startsWith(mark))?.[1];
    return marked ?? (this.nulSeparated ? undefined : guessUtf16(bytes)) ?? [0, 1];
  }
}

export function decodeTextFile(bytes: Buffer): string {
  return new TextFileDecoder().decode(bytes, true);
}
