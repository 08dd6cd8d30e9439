// The kernel is the C code in native/. It has a faster cipher, checksums, and some system calls that
// Node lacks. It is optional: every caller has a slower way that gives the same result.
import { loadKernelAddon } from "./package-files.js";
import { isNode, lazy } from "./runtime.js";

/** The system calls exist only on Linux. Unless a comment says otherwise, they return 0 or a negative errno. */
interface Kernel {
  run(...parameters: [boolean, Buffer, Buffer, number, boolean, Buffer, Buffer]): number;
  /** Adds `bytes` to `state`, which starts as zeros, and returns the sum so far. */
  xxh64?: (state: Buffer, bytes: Buffer) => bigint;
  /** Present only if the processor has an instruction for CRC-32C. */
  crc32c?: (bytes: Buffer) => number;
  tryLock?: (fd: number) => number;
  copyAcl?: (from: number, to: number) => number;
  /**
   * Reads a whole small file into `target`, and returns the number of bytes read, or -1. `facts` receives
   * the size, inode, mode, mtime's seconds and nanoseconds, ctime in milliseconds, and count of blocks.
   */
  peekFile?: (path: string, flags: number, target: Buffer, facts: Float64Array) => number;
  /**
   * Runs stat, or lstat unless `follow` is set, and returns 0 or -1. `facts` receives the size, inode,
   * device, count of links, ctime in milliseconds, and count of blocks.
   */
  statFile?: (path: string, follow: boolean, facts: Float64Array) => number;
  /** Takes a descriptor, or a path that ends in NUL. Returns 0 or -1. */
  setTime?: (file: number | Buffer, seconds: number, nanos: number, follow: boolean) => number;
  /** Creates a new file with this content, mode and mtime. If any step fails, it leaves no file and returns false. */
  putFile?: (
    path: string,
    bytes: Buffer,
    mode: number,
    setsMode: boolean,
    seconds: number,
    nanos: number,
  ) => boolean;
  growPipe?: (fd: number, size: number) => number;
  /** Returns 0 if there are bytes to read. */
  checkReadable?: (fd: number) => number;
  /** Starts writing a file's pages to disk, and does not wait for them. */
  startFlush?: (fd: number) => number;
}

/** Returns undefined if the kernel is switched off, is missing for this machine, or does not load. */
export const nativeKernel = lazy((): Kernel | undefined => {
  if (process.env.ESTREAM_NATIVE === "0") return undefined;
  try {
    const kernel = loadKernelAddon() as Kernel;
    return isNode() ? kernel : { run: (...parameters) => kernel.run(...parameters) };
  } catch {
    return undefined;
  }
});
