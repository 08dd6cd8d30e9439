import { lazy } from "../lazy.js";
import { type Kernel, nativeKernel } from "../native.js";
import type { CipherBatch, FragmentCipher } from "./cipher.js";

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

export const nativeCipher = lazy((): FragmentCipher | undefined => {
  const kernel = nativeKernel();
  return kernel && wrap(kernel);
});
