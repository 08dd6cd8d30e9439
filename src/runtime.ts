import type * as childProcess from "node:child_process";
import { createRequire } from "node:module";
import type * as net from "node:net";
import type * as threads from "node:worker_threads";

/** Computes a value on first use, so that a command pays only for what it touches. */
export function lazy<T>(create: () => T): () => T {
  let made: { value: T } | undefined;
  return () => (made ??= { value: create() }).value;
}

// An application that bundles us as CommonJS has no import.meta.
const ownRequire = lazy(() => createRequire(import.meta.url ?? __filename));

/**
 * Loads a module on first use and without a promise. A bundler does not see this, so it suits only
 * Node's own modules and what we can do without.
 */
export function lazyRequire<T>(specifier: string): () => T {
  return lazy(() => ownRequire()(specifier) as T);
}

/** Undefined if it is not to be found, as in an application's bundle. */
export function resolveModule(specifier: string): string | undefined {
  try {
    return ownRequire().resolve(specifier);
  } catch {
    return undefined;
  }
}

export const loadChildProcess = lazyRequire<typeof childProcess>("node:child_process");
export const loadNet = lazyRequire<typeof net>("node:net");
export const loadThreads = lazyRequire<typeof threads>("node:worker_threads");

/** The optional C code in native/. The system calls exist on Linux, and give 0 or a negative errno. */
interface Kernel {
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
  /** Takes a descriptor, or a path that ends in NUL. Gives 0 or -1. */
  setTime?: (file: number | Buffer, seconds: number, nanos: number, follow: boolean) => number;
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
