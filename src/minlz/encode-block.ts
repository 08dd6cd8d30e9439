import { copyBytes } from "../text/bytes.js";
import { canFuse, emitCopy, emitLiteralHead, emitRepeat } from "./emit.js";
import { COPY2_MAX_OFFSET, MIN_MATCH, viewOf } from "./operations.js";

/** Small enough that a copy can reach any earlier byte of its block. */
export const MAX_ENCODED_BLOCK = 1 << 20;

const MAX_TABLE_BITS = 14;
/** The matcher reads words ahead of its position, so it stops this far from the end. */
const END_MARGIN = 12;
/** After each 2^n bytes without a match, the search takes longer strides. */
const STRIDE_SHIFT = 6;
const SHORT_LITERALS = 32;

// The table maps a hash of 7 bytes to their position plus `base`. Raising `base` for each block
// retires the old entries without clearing them.
const table = new Int32Array(1 << MAX_TABLE_BITS);
let nextBase = 1;

function claimBase(blockSize: number): number {
  if (nextBase > 2 ** 30 - blockSize) {
    table.fill(0);
    nextBase = 1;
  }
  nextBase += blockSize;
  return nextBase - blockSize;
}

function hashAt(input: DataView, at: number, shift: number): number {
  const low = Math.imul(input.getInt32(at, true), 0x9e3779b1 | 0);
  return (low + Math.imul(input.getInt32(at + 3, true), 0x85ebca6b | 0)) >>> shift;
}

/** Where the bytes from `start` stop equalling those `offset` before them. */
function matchEnd(input: DataView, start: number, offset: number, end: number): number {
  let at = start;
  for (; at + 4 <= end; at += 4) {
    const difference = input.getInt32(at, true) ^ input.getInt32(at - offset, true);
    if (difference !== 0) return at + ((31 - Math.clz32(difference & -difference)) >> 3);
  }
  while (at < end && input.getUint8(at) === input.getUint8(at - offset)) at++;
  return at;
}

/**
 * Greedily writes operations for `input`, and returns their size, or 0 if they would save next to
 * nothing. `output` must be 32 bytes longer than `input`.
 */
export function encodeBlock(input: Buffer, output: Buffer): number {
  const source = viewOf(input);
  const target = viewOf(output);
  const end = input.length;
  const lastStart = end - END_MARGIN;
  const budget = end - (end >> 6) - 8;
  const shift = 32 - Math.min(MAX_TABLE_BITS, Math.max(8, 32 - Math.clz32(end)));
  const base = claimBase(end);
  let written = 0;
  let literalStart = 0;
  let lastOffset = 1;
  let at = 1;

  while (at < lastStart) {
    const slot = hashAt(source, at, shift);
    const candidate = table[slot] - base;
    table[slot] = base + at;
    if (candidate < 0 || source.getInt32(candidate, true) !== source.getInt32(at, true)) {
      at += 1 + ((at - literalStart) >> STRIDE_SHIFT);
      continue;
    }

    const offset = at - candidate;
    const stop = matchEnd(source, at + MIN_MATCH, offset, end);
    let start = at;
    while (
      start > literalStart &&
      start > offset &&
      input[start - 1] === input[start - 1 - offset]
    ) {
      start--;
    }
    const length = stop - start;
    const literals = start - literalStart;
    if (length === MIN_MATCH && offset > COPY2_MAX_OFFSET && offset !== lastOffset) {
      at++;
      continue;
    }
    if (written + literals > budget) return 0;

    if (literals > 0 && offset !== lastOffset && canFuse(literals, offset, length)) {
      written = emitCopy(target, written, offset, length, literals);
      target.setInt32(written, source.getInt32(literalStart, true), true);
      written += literals;
    } else {
      if (literals > 0) {
        written = emitLiteralHead(target, written, literals);
        if (literals > SHORT_LITERALS) {
          copyBytes(input.subarray(literalStart, start), output, written);
        } else {
          for (let done = 0; done < literals; done += 4) {
            target.setInt32(written + done, source.getInt32(literalStart + done, true), true);
          }
        }
        written += literals;
      }
      written =
        offset === lastOffset
          ? emitRepeat(target, written, length)
          : emitCopy(target, written, offset, length, 0);
    }
    lastOffset = offset;
    if (stop < lastStart) {
      table[hashAt(source, start + 1, shift)] = base + start + 1;
      table[hashAt(source, stop - 2, shift)] = base + stop - 2;
    }
    at = literalStart = stop;
  }

  const literals = end - literalStart;
  if (written + literals > budget) return 0;
  if (literals === 0) return written;
  written = emitLiteralHead(target, written, literals);
  return written + copyBytes(input.subarray(literalStart), output, written);
}
