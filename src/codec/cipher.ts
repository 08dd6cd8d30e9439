// Encrypts and decrypts streams with AES-256-GCM. A stream is cut into fragments of 16 KiB, and
// each fragment has an authentication tag of its own. Our native code (the kernel) does the work if
// it is loaded, and node:crypto otherwise.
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

/**
 * A run of consecutive fragments of one stream, to encrypt or decrypt. Every fragment must be full,
 * except the stream's last.
 */
export interface CipherBatch {
  encrypting: boolean;
  key: Buffer;
  nonce: Buffer;
  /** The number of this batch's first fragment. A stream's fragments are numbered from 1. */
  counter: number;
  /** Whether this batch ends the stream. */
  final: boolean;
  input: Buffer;
  output: Buffer;
}

interface FragmentCipher {
  /**
   * Encrypts or decrypts a batch. Returns how many fragments it completed, or -1 if OpenSSL fails.
   * Decryption stops at the first fragment that fails authentication, and writes none of that
   * fragment to the output.
   */
  run(batch: CipherBatch): number;
}

export function inputFragmentSize(encrypting: boolean): number {
  return encrypting ? FRAGMENT_SIZE : ENCRYPTED_FRAGMENT_SIZE;
}

/** Returns how many fragments an input of this length has. An empty stream has one fragment. */
export function fragmentCount(encrypting: boolean, inputLength: number): number {
  return Math.max(1, Math.ceil(inputLength / inputFragmentSize(encrypting)));
}

export function encryptedSize(plainSize: number): number {
  return plainSize + fragmentCount(true, plainSize) * TAG_SIZE;
}

export function plaintextSize(storedSize: number): number {
  return Math.max(0, storedSize - fragmentCount(false, storedSize) * TAG_SIZE);
}

/** Encrypts one message with AES-256-GCM, and returns the ciphertext and the tag. */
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

/**
 * Decrypts one AES-256-GCM message, given as the ciphertext followed by the tag. Returns undefined
 * if it fails authentication.
 */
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
 * The cipher that uses only node:crypto. It runs where the native kernel is missing, and the tests
 * compare the kernel with it. It uses more memory, because it creates a cipher object for each
 * fragment and leaves it to the garbage collector.
 */
export const portableCipher: FragmentCipher = { run: runPortably };

/** Returns the native kernel's cipher, or undefined if the kernel is not loaded. */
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

/**
 * Returns whether `key` decrypts a stream's first fragment, which shows that it is the stream's
 * key. `head` is the start of the stream's stored data, and must include that whole fragment.
 */
export function decryptsFirstFragment(head: Buffer, key: Buffer, nonce: Buffer): boolean {
  const input = head.subarray(0, ENCRYPTED_FRAGMENT_SIZE);
  const output = Buffer.allocUnsafeSlow(input.length);
  return [false, true].some(
    (final) =>
      portableCipher.run({ encrypting: false, key, nonce, counter: 1, final, input, output }) === 1,
  );
}
