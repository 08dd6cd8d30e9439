import { BATCH_SIZE } from "../io/buffer-pool.js";

export const FRAGMENT_SIZE = 16384;
export const TAG_SIZE = 16;
export const SEALED_FRAGMENT_SIZE = FRAGMENT_SIZE + TAG_SIZE;
export const FRAGMENTS_PER_BATCH = BATCH_SIZE / FRAGMENT_SIZE;
export const SEALED_BATCH_SIZE = FRAGMENTS_PER_BATCH * SEALED_FRAGMENT_SIZE;

/** Consecutive fragments of one stream. All are full, but for the last of a final batch. */
export interface CipherBatch {
  sealing: boolean;
  key: Buffer;
  nonce: Buffer;
  /** The first fragment's number, from 1. */
  counter: number;
  final: boolean;
  input: Buffer;
  output: Buffer;
}

export interface FragmentCipher {
  /**
   * Gives the count of fragments done, or -1 if OpenSSL fails. Opening stops at the first fragment
   * that does not authenticate, and leaves nothing of it in the output.
   */
  run(batch: CipherBatch): number;
}

export function inputFragmentSize(sealing: boolean): number {
  return sealing ? FRAGMENT_SIZE : SEALED_FRAGMENT_SIZE;
}

/** An empty stream still has one fragment. */
export function fragmentCount(sealing: boolean, inputLength: number): number {
  return Math.max(1, Math.ceil(inputLength / inputFragmentSize(sealing)));
}

export function sealedSize(plainSize: number): number {
  return plainSize + fragmentCount(true, plainSize) * TAG_SIZE;
}

export function plaintextSize(storedSize: number): number {
  return Math.max(0, storedSize - fragmentCount(false, storedSize) * TAG_SIZE);
}
