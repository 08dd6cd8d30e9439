import { lazy } from "../lazy.js";
import { nativeKernel } from "../native.js";
import type { FragmentCipher } from "./cipher.js";
import { portableCipher } from "./portable-cipher.js";

export const nativeCipher = lazy((): FragmentCipher | undefined => {
  const kernel = nativeKernel();
  return (
    kernel && {
      run: ({ sealing, key, nonce, counter, final, input, output }) =>
        kernel.run(sealing, key, nonce, counter, final, input, output),
    }
  );
});

export const bestCipher = lazy((): FragmentCipher => nativeCipher() ?? portableCipher);
