import { NONCE_SIZE } from "../format/blocks.js";
import { copyBytes, EMPTY } from "../text/bytes.js";
import {
  type CipherBatch,
  FRAGMENT_SIZE,
  type FragmentCipher,
  fragmentCount,
  inputFragmentSize,
  SEALED_FRAGMENT_SIZE,
} from "./cipher.js";
import { gcmOpen, gcmSeal } from "./gcm.js";

const FINAL_FLAG = 0x80;

function run({ sealing, key, nonce, counter, final, input, output }: CipherBatch): number {
  const iv = Buffer.concat([nonce], NONCE_SIZE + 4);
  const [, streamTag] = gcmSeal(key, iv, EMPTY, EMPTY);
  const aad = Buffer.concat([Buffer.of(0), streamTag]);
  const step = inputFragmentSize(sealing);
  const fragments = fragmentCount(sealing, input.length);

  for (let index = 0; index < fragments; index++) {
    iv.writeUInt32LE(counter + index, NONCE_SIZE);
    if (final && index === fragments - 1) aad[0] = FINAL_FLAG;
    const fragment = input.subarray(index * step, (index + 1) * step);
    if (sealing) {
      const [ciphertext, tag] = gcmSeal(key, iv, aad, fragment);
      copyBytes(ciphertext, output, index * SEALED_FRAGMENT_SIZE);
      output.set(tag, index * SEALED_FRAGMENT_SIZE + ciphertext.length);
    } else {
      const plaintext = gcmOpen(key, iv, aad, fragment);
      if (plaintext === undefined) return index;
      copyBytes(plaintext, output, index * FRAGMENT_SIZE);
    }
  }
  return fragments;
}

/** The plain reference for the native kernel, and what runs where that is not built. */
export const portableCipher: FragmentCipher = { run };
