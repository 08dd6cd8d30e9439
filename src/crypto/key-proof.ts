import { SEALED_FRAGMENT_SIZE } from "./cipher.js";
import { portableCipher } from "./portable-cipher.js";

/** A stream's first fragment, and one more byte to tell whether that is also its last. */
export const PROOF_SIZE = SEALED_FRAGMENT_SIZE + 1;

/** Whether `key` is the key of the stream whose first PROOF_SIZE stored bytes are `head`. */
export function opensFirstFragment(head: Buffer, key: Buffer, nonce: Buffer): boolean {
  const input = head.subarray(0, SEALED_FRAGMENT_SIZE);
  const output = Buffer.allocUnsafe(input.length);
  const final = head.length < PROOF_SIZE;
  return portableCipher.run({ sealing: false, key, nonce, counter: 1, final, input, output }) === 1;
}
