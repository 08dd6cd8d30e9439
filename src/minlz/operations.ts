// The ranges of a block's operations, shared by the encoder and the decoder.

export const MIN_MATCH = 4;
export const COPY1_MAX_OFFSET = 1024;
export const COPY2_MIN_OFFSET = 64;
export const COPY2_MAX_OFFSET = COPY2_MIN_OFFSET + 0xffff;
export const COPY3_MIN_OFFSET = 0x10000;

/** A literal or repeat length from here on takes extra bytes, and they count from here. */
export const LONG_RUN = 30;
/** The same for copy1, and for copy2 and copy3. */
export const LONG_COPY1 = 18;
export const LONG_COPY = 64;

export function viewOf(bytes: Buffer): DataView {
  return new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
}
