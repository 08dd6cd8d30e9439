import { copyBytes } from "../text/bytes.js";
import {
  COPY1_MAX_OFFSET,
  COPY2_MAX_OFFSET,
  COPY2_MIN_OFFSET,
  COPY3_MIN_OFFSET,
  LONG_COPY,
  LONG_COPY1,
  LONG_RUN,
  MIN_MATCH,
  viewOf,
} from "./minlz-framing.js";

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
export function compressBlock(input: Buffer, output: Buffer): number {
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

// Writes a block's operations. Each function returns the new end of `output`.

const REPEAT_FLAG = 4;
const COPY1_MAX_LENGTH = LONG_COPY1 + 0xff;
const FUSED_COPY2_MAX_LENGTH = 11;

function extraSize(excess: number): number {
  return excess < 0x100 ? 1 : excess < 0x10000 ? 2 : 3;
}

/** Writes a whole word, of which only `size` bytes are kept. */
function putLow(output: DataView, at: number, value: number, size: number): number {
  output.setInt32(at, value, true);
  return at + size;
}

function emitRun(output: DataView, at: number, flag: number, length: number): number {
  if (length < LONG_RUN) return putLow(output, at, flag | ((length - 1) << 3), 1);
  const size = extraSize(length - LONG_RUN);
  const tag = flag | ((LONG_RUN - 2 + size) << 3);
  return putLow(output, at, tag | ((length - LONG_RUN) << 8), 1 + size);
}

/** The literals themselves must follow. */
function emitLiteralHead(output: DataView, at: number, count: number): number {
  return emitRun(output, at, 0, count);
}

function emitRepeat(output: DataView, at: number, length: number): number {
  return emitRun(output, at, REPEAT_FLAG, length);
}

/** Whether `count` literals can ride in this copy, which saves their tag. */
function canFuse(count: number, offset: number, length: number): boolean {
  if (offset > COPY2_MAX_OFFSET) return count <= 3;
  return count <= 4 && offset >= COPY2_MIN_OFFSET && length <= FUSED_COPY2_MAX_LENGTH;
}

/** The `fused` literals must follow. */
function emitCopy(
  output: DataView,
  at: number,
  offset: number,
  length: number,
  fused: number,
): number {
  const size = length > LONG_COPY ? extraSize(length - LONG_COPY) : 0;
  const code = (size > 0 ? LONG_COPY + size : length) - MIN_MATCH;
  if (offset > COPY2_MAX_OFFSET) {
    putLow(output, at, 7 | (fused << 3) | (code << 5) | ((offset - COPY3_MIN_OFFSET) << 11), 4);
    return putLow(output, at + 4, length - LONG_COPY, size);
  }
  const copy2Offset = (offset - COPY2_MIN_OFFSET) << 8;
  if (fused > 0) return putLow(output, at, 3 | ((fused - 1) << 3) | (code << 5) | copy2Offset, 3);
  if (offset < COPY2_MIN_OFFSET || (offset <= COPY1_MAX_OFFSET && length <= COPY1_MAX_LENGTH)) {
    return emitCopy1(output, at, offset, length);
  }
  putLow(output, at, 2 | (code << 2) | copy2Offset, 3);
  return putLow(output, at + 3, length - LONG_COPY, size);
}

function emitCopy1(output: DataView, at: number, offset: number, length: number): number {
  const head = 1 | ((offset - 1) << 6);
  if (length > LONG_COPY1 && length <= COPY1_MAX_LENGTH) {
    return putLow(output, at, head | (15 << 2) | ((length - LONG_COPY1) << 16), 3);
  }
  const first = Math.min(length, LONG_COPY1);
  const end = putLow(output, at, head | ((first - MIN_MATCH) << 2), 2);
  return first < length ? emitRepeat(output, end, length - first) : end;
}
