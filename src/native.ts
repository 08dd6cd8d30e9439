import { lazy, lazyRequire } from "./lazy.js";

/** The optional C code in native/. The system calls exist on Linux, and give 0 or a negative errno. */
export interface Kernel {
  run(...parameters: [boolean, Buffer, Buffer, number, boolean, Buffer, Buffer]): number;
  /** Adds `bytes` to `state`, which starts as zeros, and gives the sum so far. */
  xxh64?: (state: Buffer, bytes: Buffer) => bigint;
  tryLock?: (fd: number) => number;
  copyAcl?: (from: number, to: number) => number;
  /**
   * Gives the count read, or -1. `facts` gets the size, inode, mode, mtime's seconds and nanoseconds,
   * ctime in milliseconds, and count of blocks.
   */
  peekFile?: (path: string, flags: number, target: Buffer, facts: Float64Array) => number;
  growPipe?: (fd: number, size: number) => number;
  /** Gives 0 if there are bytes to read. */
  checkReadable?: (fd: number) => number;
  /** Starts writing a file's pages to disk, and does not wait for them. */
  startFlush?: (fd: number) => number;
}

const load = lazyRequire<Kernel>("#estream-kernel");

/** Undefined if it is switched off, was not built or does not load. */
export const nativeKernel = lazy((): Kernel | undefined => {
  if (process.env.ESTREAM_NATIVE === "0") return undefined;
  try {
    const kernel = load();
    return isNode() ? kernel : { run: (...parameters) => kernel.run(...parameters) };
  } catch {
    return undefined;
  }
});

/**
 * Deno and Bun imitate Node's modules. But a descriptor of theirs may be a private number, which
 * means nothing to another thread or to the system.
 */
export function isNode(): boolean {
  return !("deno" in process.versions || "bun" in process.versions);
}
