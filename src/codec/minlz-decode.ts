// Decompresses one MinLZ block. A block is a row of operations, each of which appends literal bytes
// or copies earlier output.
import { copyBytes } from "../text/bytes.js";
import {
  COPY2_MIN_OFFSET,
  COPY3_MIN_OFFSET,
  corrupt,
  LONG_COPY,
  LONG_COPY1,
  LONG_RUN,
  MIN_MATCH,
  viewOf,
} from "./minlz-framing.js";

/** For copies of up to this many bytes, a JavaScript loop is faster than a native call. */
const SHORT_COPY = 64;

/**
 * Reads a little-endian integer of 1 to 3 bytes. Bytes past the end of `bytes` count as zeros, and
 * the caller detects the overrun afterwards.
 */
function littleEndian(bytes: Buffer, at: number, size: number): number {
  let value = bytes[at] | 0;
  if (size > 1) value |= bytes[at + 1] << 8;
  if (size > 2) value |= bytes[at + 2] << 16;
  return value;
}

/**
 * Decompresses the operations in `input` into `output`. Throws a "malformed" error if they are
 * invalid, or do not fill `output` exactly.
 */
export function expandBlock(input: Buffer, output: Buffer): void {
  const inputView = viewOf(input);
  const outputView = viewOf(output);
  const inputEnd = input.length;
  const outputEnd = output.length;
  let from = 0;
  let to = 0;
  let offset = 1;

  while (from < inputEnd) {
    const tag = input[from++];
    let literals = 0;
    let length = 0;
    let lengthCode = -1;

    if ((tag & 3) === 0) {
      let run = (tag >> 3) + 1;
      if (run >= LONG_RUN) {
        const size = run - LONG_RUN + 1;
        run = LONG_RUN + littleEndian(input, from, size);
        from += size;
      }
      if (tag & 4) length = run;
      else literals = run;
    } else if ((tag & 3) === 1) {
      offset = ((tag >> 6) | (input[from++] << 2)) + 1;
      length = ((tag >> 2) & 15) + MIN_MATCH;
      if (length > LONG_COPY1) length = LONG_COPY1 + (input[from++] | 0);
    } else if ((tag & 7) === 7) {
      const rest = littleEndian(input, from, 3);
      from += 3;
      literals = (tag >> 3) & 3;
      lengthCode = (tag >> 5) | ((rest & 7) << 3);
      offset = (rest >> 3) + COPY3_MIN_OFFSET;
    } else {
      offset = littleEndian(input, from, 2) + COPY2_MIN_OFFSET;
      from += 2;
      if ((tag & 3) === 2) {
        lengthCode = tag >> 2;
      } else {
        literals = ((tag >> 3) & 3) + 1;
        length = (tag >> 5) + MIN_MATCH;
      }
    }
    if (lengthCode >= 0) {
      length = lengthCode + MIN_MATCH;
      if (length > LONG_COPY) {
        const size = length - LONG_COPY;
        length = LONG_COPY + littleEndian(input, from, size);
        from += size;
      }
    }

    if (from + literals > inputEnd) throw corrupt("an operation runs past the end of its block");
    if (to + literals + length > outputEnd) throw corrupt("a block is longer than it claims");
    // The fast loops below copy four bytes at a time, and so may go up to three bytes too far. That
    // is safe if both buffers have room, because later operations overwrite the extra bytes.
    const canOvershoot = to + literals + length + 4 <= outputEnd && from + literals + 4 <= inputEnd;

    if (literals > 0) {
      if (canOvershoot && literals <= SHORT_COPY) {
        for (let done = 0; done < literals; done += 4) {
          outputView.setInt32(to + done, inputView.getInt32(from + done, true), true);
        }
      } else {
        copyBytes(input.subarray(from, from + literals), output, to);
      }
      from += literals;
      to += literals;
    }
    if (length > 0) {
      if (offset > to) throw corrupt("a copy reaches before the start of its block");
      if (canOvershoot && length <= SHORT_COPY && offset >= 4) {
        for (let at = to; at < to + length; at += 4) {
          outputView.setInt32(at, outputView.getInt32(at - offset, true), true);
        }
      } else {
        // A copy may be longer than its offset. It then repeats its first `offset` bytes, as `fill`
        // does.
        output.fill(
          output.subarray(to - offset, to - offset + Math.min(offset, length)),
          to,
          to + length,
        );
      }
      to += length;
    }
  }
  if (to !== outputEnd) throw corrupt("a block is shorter than it claims");
}
