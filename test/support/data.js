// Seeded content for tests, and ways to cut it up or damage it.
import { createCipheriv, createHash } from "node:crypto";
import { QUICK } from "./limits.js";

export const sha256 = (bytes) => createHash("sha256").update(bytes).digest("hex");

/** Incompressible bytes, the same for the same seed. */
export function noise(length, seed = 0) {
  const key = createHash("sha256").update(String(seed)).digest();
  return createCipheriv("aes-256-ctr", key, Buffer.alloc(16)).update(Buffer.alloc(length));
}

const WORDS = "the of archive stream key block seal fragment nonce\n checksum"
  .split(" ")
  .map((word) => Buffer.from(`${word} `));

/** Compressible bytes, the same for the same seed. */
export function prose(length, seed = 0) {
  const picks = noise(Math.ceil(length / 3), seed);
  const text = Buffer.alloc(length);
  let at = 0;
  for (let index = 0; at < length; index++) {
    const word = WORDS[picks[index] % WORDS.length];
    for (let letter = 0; letter < word.length && at < length; letter++) text[at++] = word[letter];
  }
  return text;
}

/**
 * Returns compressible bytes for a fixture whose size matters more than its content. In a quick run they
 * repeat, which makes them much cheaper to compress. The period is a prime, so that no two batches are alike.
 */
export function filler(length, seed = 0) {
  return QUICK ? Buffer.alloc(length, prose(20_011, seed)) : prose(length, seed);
}

export function* inChunks(bytes, nextSize) {
  for (let at = 0; at < bytes.length;) {
    const size = nextSize();
    yield bytes.subarray(at, at + size);
    at += size;
  }
}

/** Chunks from a few bytes to tens of kilobytes. */
export function randomChunks(bytes, seed) {
  const dice = noise(4096, seed);
  let roll = 0;
  return inChunks(bytes, () => 1 + (dice[roll++ % 4096] << (dice[roll++ % 4096] % 9)));
}

export function flipBit(bytes, at, bit = 0) {
  const copy = Buffer.from(bytes);
  copy[at] ^= 1 << bit;
  return copy;
}
