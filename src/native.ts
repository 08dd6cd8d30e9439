import { lazy, lazyRequire } from "./lazy.js";

/** The optional C code in native/. The system calls exist on Linux, and give 0 or a negative errno. */
export interface Kernel {
  run(...parameters: [boolean, Buffer, Buffer, number, boolean, Buffer, Buffer, boolean]): unknown;
  tryLock?: (fd: number) => number;
  copyAcl?: (from: number, to: number) => number;
}

const load = lazyRequire<Kernel>("#estream-kernel");

/** Undefined if it is switched off, was not built or does not load. */
export const nativeKernel = lazy((): Kernel | undefined => {
  if (process.env.ESTREAM_NATIVE === "0") return undefined;
  try {
    return load();
  } catch {
    return undefined;
  }
});
