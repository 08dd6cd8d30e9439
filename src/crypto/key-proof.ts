import { SEALED_FRAGMENT_SIZE } from "./cipher.js";
import { portableCipher } from "./portable-cipher.js";

/** Whether `key` is the key of the stream that starts with `head`: its first fragment, or more. */
export function opensFirstFragment(head: Buffer, key: Buffer, nonce: Buffer): boolean {
  const input = head.subarray(0, SEALED_FRAGMENT_SIZE);
  const output = Buffer.allocUnsafeSlow(input.length);
  return [false, true].some(
    (final) =>
      portableCipher.run({ sealing: false, key, nonce, counter: 1, final, input, output }) === 1,
  );
}
