import { createCipheriv, createDecipheriv } from "node:crypto";
import { BATCH_SIZE } from "../io/buffer-pool.js";
import { nativeKernel } from "../kernel.js";
import { lazy } from "../runtime.js";
import { copyBytes, EMPTY } from "../text/bytes.js";

export const FRAGMENT_SIZE = 16384;
export const NONCE_SIZE = 8;
export const TAG_SIZE = 16;
export const ENCRYPTED_FRAGMENT_SIZE = FRAGMENT_SIZE + TAG_SIZE;
export const FRAGMENTS_PER_BATCH = BATCH_SIZE / FRAGMENT_SIZE;
export const ENCRYPTED_BATCH_SIZE = FRAGMENTS_PER_BATCH * ENCRYPTED_FRAGMENT_SIZE;

/** Consecutive fragments of one stream. All are full, but for the last of a final batch. */
export interface CipherBatch {
  encrypting: boolean;
  key: Buffer;
  nonce: Buffer;
  /** The first fragment's number, from 1. */
  counter: number;
  final: boolean;
  input: Buffer;
  output: Buffer;
}

interface FragmentCipher {
  /**
   * Gives the count of fragments done, or -1 if OpenSSL fails. Opening stops at the first fragment
   * that does not authenticate, and leaves nothing of it in the output.
   */
  run(batch: CipherBatch): number;
}

export function inputFragmentSize(encrypting: boolean): number {
  return encrypting ? FRAGMENT_SIZE : ENCRYPTED_FRAGMENT_SIZE;
}

/** An empty stream still has one fragment. */
export function fragmentCount(encrypting: boolean, inputLength: number): number {
  return Math.max(1, Math.ceil(inputLength / inputFragmentSize(encrypting)));
}

export function encryptedSize(plainSize: number): number {
  return plainSize + fragmentCount(true, plainSize) * TAG_SIZE;
}

export function plaintextSize(storedSize: number): number {
  return Math.max(0, storedSize - fragmentCount(false, storedSize) * TAG_SIZE);
}

export function gcmEncrypt(
  key: Buffer,
  iv: Buffer,
  aad: Buffer,
  plaintext: Buffer,
): [Buffer, Buffer] {
  const cipher = createCipheriv("aes-256-gcm", key, iv).setAAD(aad);
  const ciphertext = cipher.update(plaintext);
  cipher.final();
  return [ciphertext, cipher.getAuthTag()];
}

/** `encrypted` is ciphertext, then tag. Gives undefined unless it authenticates. */
export function gcmDecrypt(
  key: Buffer,
  iv: Buffer,
  aad: Buffer,
  encrypted: Buffer,
): Buffer | undefined {
  if (encrypted.length < TAG_SIZE) return undefined;
  const decipher = createDecipheriv("aes-256-gcm", key, iv).setAAD(aad);
  decipher.setAuthTag(encrypted.subarray(-TAG_SIZE));
  const plaintext = decipher.update(encrypted.subarray(0, -TAG_SIZE));
  try {
    decipher.final();
    return plaintext;
  } catch {
    return undefined;
  }
}

const FINAL_FLAG = 0x80;

function runPortably({
  encrypting,
  key,
  nonce,
  counter,
  final,
  input,
  output,
}: CipherBatch): number {
  const iv = Buffer.concat([nonce], NONCE_SIZE + 4);
  const [, streamTag] = gcmEncrypt(key, iv, EMPTY, EMPTY);
  const aad = Buffer.concat([Buffer.of(0), streamTag]);
  const step = inputFragmentSize(encrypting);
  const fragments = fragmentCount(encrypting, input.length);

  for (let index = 0; index < fragments; index++) {
    iv.writeUInt32LE(counter + index, NONCE_SIZE);
    if (final && index === fragments - 1) aad[0] = FINAL_FLAG;
    const fragment = input.subarray(index * step, (index + 1) * step);
    if (encrypting) {
      const [ciphertext, tag] = gcmEncrypt(key, iv, aad, fragment);
      copyBytes(ciphertext, output, index * ENCRYPTED_FRAGMENT_SIZE);
      output.set(tag, index * ENCRYPTED_FRAGMENT_SIZE + ciphertext.length);
    } else {
      const plaintext = gcmDecrypt(key, iv, aad, fragment);
      if (plaintext === undefined) return index;
      copyBytes(plaintext, output, index * FRAGMENT_SIZE);
    }
  }
  return fragments;
}

/**
 * The plain reference for the native kernel, and what runs where that is not built. Its extra memory is
 * the garbage of one cipher object for each fragment.
 */
export const portableCipher: FragmentCipher = { run: runPortably };

export const nativeCipher = lazy((): FragmentCipher | undefined => {
  const kernel = nativeKernel();
  return (
    kernel && {
      run: ({ encrypting, key, nonce, counter, final, input, output }) =>
        kernel.run(encrypting, key, nonce, counter, final, input, output),
    }
  );
});

export const bestCipher = lazy((): FragmentCipher => nativeCipher() ?? portableCipher);

/** Whether `key` is the key of the stream that starts with `head`: its first fragment, or more. */
export function opensFirstFragment(head: Buffer, key: Buffer, nonce: Buffer): boolean {
  const input = head.subarray(0, ENCRYPTED_FRAGMENT_SIZE);
  const output = Buffer.allocUnsafeSlow(input.length);
  return [false, true].some(
    (final) =>
      portableCipher.run({ encrypting: false, key, nonce, counter: 1, final, input, output }) === 1,
  );
}
