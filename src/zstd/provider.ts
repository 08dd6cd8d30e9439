/** The largest block that goes into a frame, or comes out of one. */
export const MAX_ZSTD_BLOCK = 1 << 20;

/** An implementation of zstd. A result is valid until the next call. */
export interface ZstdProvider {
  /** One frame, which states the size of `block`. */
  compress(block: Buffer, level: number): Uint8Array;
  /** Undefined if the frame is damaged. It must pass `frameFault`, and be no longer than `size`. */
  decompress(frame: Buffer, size: number): Uint8Array | undefined;
}

/** No frame of `size` bytes of content is longer than this. */
export function frameBound(size: number): number {
  return size + (size >> 8) + 64;
}
