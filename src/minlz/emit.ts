// Writes a block's operations. Each function returns the new end of `output`.
import {
  COPY1_MAX_OFFSET,
  COPY2_MAX_OFFSET,
  COPY2_MIN_OFFSET,
  COPY3_MIN_OFFSET,
  LONG_COPY,
  LONG_COPY1,
  LONG_RUN,
  MIN_MATCH,
} from "./operations.js";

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
export function emitLiteralHead(output: DataView, at: number, count: number): number {
  return emitRun(output, at, 0, count);
}

export function emitRepeat(output: DataView, at: number, length: number): number {
  return emitRun(output, at, REPEAT_FLAG, length);
}

/** Whether `count` literals can ride in this copy, which saves their tag. */
export function canFuse(count: number, offset: number, length: number): boolean {
  if (offset > COPY2_MAX_OFFSET) return count <= 3;
  return count <= 4 && offset >= COPY2_MIN_OFFSET && length <= FUSED_COPY2_MAX_LENGTH;
}

/** The `fused` literals must follow. */
export function emitCopy(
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
