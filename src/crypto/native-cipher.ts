import { lazy, lazyRequire } from "../lazy.js";
import type { CipherBatch, FragmentCipher } from "./cipher.js";

interface Kernel {
  run(...parameters: [boolean, Buffer, Buffer, number, boolean, Buffer, Buffer, boolean]): unknown;
}

const loadKernel = lazyRequire<Kernel>("../native/build/Release/kernel.node");

function wrap(kernel: Kernel): FragmentCipher {
  const call = (batch: CipherBatch, background: boolean): unknown => {
    const { sealing, key, nonce, counter, final, input, output } = batch;
    return kernel.run(sealing, key, nonce, counter, final, input, output, background);
  };
  return {
    run: (batch) => call(batch, false) as number,
    runInBackground: (batch) => call(batch, true) as Promise<number>,
  };
}

/** The kernel in native/kernel.c, unless it is switched off, was not built or does not load. */
export const nativeCipher = lazy((): FragmentCipher | undefined => {
  if (process.env.ESTREAM_NATIVE === "0") return undefined;
  try {
    return wrap(loadKernel());
  } catch {
    return undefined;
  }
});
