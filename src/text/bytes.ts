// Names are bytes that need not be UTF-8. In strings, each stray byte 0x80-0xff stands as the lone
// surrogate U+DC80-U+DCFF (Python's "surrogateescape"), so the conversion loses nothing.
import { isUtf8 } from "node:buffer";

const STRAY_BYTE = /([\udc80-\udcff])/u;
const STRAY_BASE = 0xdc00;

export const EMPTY: Buffer = Buffer.alloc(0);

export function asBuffer(bytes: Uint8Array): Buffer {
  return Buffer.isBuffer(bytes) ? bytes : Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
}

/**
 * Copies as much of `source` as fits, and returns the count. The two must not overlap. `set` and
 * `copy` go a byte at a time on memory that threads share, whereas `fill` is a memcpy.
 */
export function copyBytes(source: Uint8Array, target: Buffer, at: number): number {
  const count = Math.min(source.length, target.length - at);
  if (count === source.length && count < 128) target.set(source, at);
  else if (count > 0) target.fill(source, at, at + count);
  return count;
}

/** Copies or joins bytes into memory that nothing else shares, which Node's own copies do not promise. */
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

export function textToBytes(text: string): Buffer {
  if (!hasStrayBytes(text)) return Buffer.from(text);
  const pieces = text
    .split(STRAY_BYTE)
    .map((piece, index) =>
      index % 2 === 1 ? Buffer.of(piece.charCodeAt(0) - STRAY_BASE) : Buffer.from(piece),
    );
  return Buffer.concat(pieces);
}
