// zstd for one block at a time. It loads on first use, on each thread that needs it.
import { EstreamError, ioError } from "../errors.js";
import { lazy } from "../lazy.js";
import { copyBytes } from "../text/bytes.js";
import { nodeZstd } from "./node-zstd.js";
import type { ZstdProvider } from "./provider.js";
import { wasmZstd } from "./wasm-zstd.js";

export const DEFAULT_ZSTD_LEVEL = 3;
export const MAX_ZSTD_LEVEL = 22;

/** Fails with `io`, as the archive is not at fault and salvage must not pass over its streams. */
export const loadZstd = lazy((): ZstdProvider => {
  try {
    return nodeZstd() ?? wasmZstd();
  } catch (cause) {
    const { message } = ioError("cannot load zstd", cause);
    throw new EstreamError("io", message, {
      hint: "use Node 22.15 or later, which has zstd built in; an older one needs WebAssembly and the package @bokuweb/zstd-wasm, which a bundle does not hold",
      cause,
    });
  }
});

/** Writes a frame for `block`, and returns its size, or 0 if it would be no smaller than the block. */
export function encodeFrame(block: Buffer, output: Buffer, level: number): number {
  try {
    const frame = loadZstd().compress(block, level);
    return frame.length < block.length ? copyBytes(frame, output, 0) : 0;
  } catch (error) {
    throw ioError("cannot compress with zstd", error);
  }
}

/** Returns whether the frame filled `block` exactly. It must pass `frameFault`, and be no longer than `block`. */
export function decodeFrame(frame: Buffer, block: Buffer): boolean {
  try {
    const content = loadZstd().decompress(frame, block.length);
    if (content?.length !== block.length) return false;
    copyBytes(content, block, 0);
    return true;
  } catch (error) {
    throw ioError("cannot decompress zstd", error);
  }
}
