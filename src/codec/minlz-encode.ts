// Compresses one MinLZ block. A block is a row of operations, each of which appends literal bytes
// or copies earlier output.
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

/**
 * The largest block that we compress. At this size, a copy's offset can reach back to any earlier
 * byte of the block.
 */
export const MAX_ENCODED_BLOCK = 1 << 20;

const MAX_TABLE_BITS = 14;
/**
 * The search for matches stops this many bytes before the block's end, because it reads several
 * bytes ahead of its position.
 */
const END_MARGIN = 12;
/**
 * The search's step grows by one byte for every 2^STRIDE_SHIFT bytes without a match, so that it
 * passes quickly over data that does not compress.
 */
const STRIDE_SHIFT = 6;
const SHORT_LITERALS = 32;

// `table` maps the hash of 7 bytes to the position where they were last seen, plus the block's
// `base`. Each block gets a higher base, so the entries of earlier blocks turn into negative
// positions and are ignored. That saves clearing the table for each block.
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

/**
 * Returns the first position from `start` on whose byte differs from the byte `offset` before it,
 * or `end` if there is no such position.
 */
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
 * Compresses `input` into `output`, taking the first match that it finds at each position. Returns
 * the compressed size, or 0 if compression would save almost nothing. `output` must be at least 32
 * bytes longer than `input`.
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

// The functions below write a block's operations. Each `emit` function writes at the position `at`,
// and returns the position after what it wrote.

const REPEAT_FLAG = 4;
const COPY1_MAX_LENGTH = LONG_COPY1 + 0xff;
const FUSED_COPY2_MAX_LENGTH = 11;

function extraSize(excess: number): number {
  return excess < 0x100 ? 1 : excess < 0x10000 ? 2 : 3;
}

/**
 * Writes the low `size` bytes of `value`, and returns the position after them. It really writes
 * four bytes, and the next write overwrites the extra ones.
 */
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

/** Writes the tag for `count` literal bytes. The caller must write the bytes themselves next. */
function emitLiteralHead(output: DataView, at: number, count: number): number {
  return emitRun(output, at, 0, count);
}

function emitRepeat(output: DataView, at: number, length: number): number {
  return emitRun(output, at, REPEAT_FLAG, length);
}

/**
 * Returns whether `count` literal bytes can be made part of the copy operation that follows them.
 * Such a "fused" copy saves the literals a tag of their own.
 */
function canFuse(count: number, offset: number, length: number): boolean {
  if (offset > COPY2_MAX_OFFSET) return count <= 3;
  return count <= 4 && offset >= COPY2_MIN_OFFSET && length <= FUSED_COPY2_MAX_LENGTH;
}

/**
 * Writes a copy operation. If `fused` is above 0, the caller must write that many literal bytes
 * next.
 */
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
