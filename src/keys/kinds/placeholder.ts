// With no key block, Go's reader would try the previous key, and its ReplaceKeys would report
// success. So a data key with no RSA recipient gets a block that is valid, but for nobody.
import { createHash, randomBytes } from "node:crypto";
import type { WrappedKey } from "../../format/blocks.js";
import { lazy } from "../../lazy.js";

const MODULUS_SIZE = 256;

const placeholderKey = lazy(() => {
  const hash = createHash("shake256", { outputLength: MODULUS_SIZE });
  const modulus = hash.update("estream/v1/placeholder").digest();
  modulus[0] |= 0x80;
  modulus[MODULUS_SIZE - 1] |= 1;
  const [head, exponent] = ["3082010a0282010100", "0203010001"];
  return Buffer.from(head + modulus.toString("hex") + exponent, "hex");
});

export function placeholderWrap(): WrappedKey {
  return { kind: "rsa", publicKey: placeholderKey(), wrapped: randomBytes(MODULUS_SIZE) };
}

export function isPlaceholder({ kind, publicKey }: WrappedKey): boolean {
  return kind === "rsa" && publicKey.equals(placeholderKey());
}
