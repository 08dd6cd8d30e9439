import { EstreamError } from "../errors.js";
import { NONCE_SIZE } from "../format/blocks.js";
import { startsWith } from "../text/bytes.js";

const COUNTER_SIZE = 5;
const SEAL_MARK = Buffer.of(0xe5, 0x5e, 0xa1);

/** The nonce of an archive's nth encrypted stream. Counting across keys, it never repeats. */
export function streamNonce(ordinal: number, sealed: boolean): Buffer {
  if (ordinal >= 2 ** (8 * COUNTER_SIZE)) {
    throw new EstreamError("too-large", "an archive cannot hold more than 2^40 encrypted streams");
  }
  const nonce = Buffer.allocUnsafe(NONCE_SIZE).fill(0);
  nonce.writeUIntLE(ordinal, 0, COUNTER_SIZE);
  if (sealed) nonce.set(SEAL_MARK, COUNTER_SIZE);
  return nonce;
}

/** The cipher authenticates the nonce, so this mark outlives a stripped seal. */
export function hasSealMark(nonce: Buffer): boolean {
  return startsWith(nonce, SEAL_MARK, COUNTER_SIZE);
}
