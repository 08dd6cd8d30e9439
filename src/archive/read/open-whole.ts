// The fast path for reading a small stream: all at once, with no stages and on any thread.
import { plaintextSize } from "../../crypto/cipher.js";
import { runWhole } from "../../crypto/sio.js";
import { allocateForIo, BATCH_SIZE, BUFFER_SIZE } from "../../io/buffer-pool.js";
import { BytesSource, END } from "../../io/source.js";
import { lazy } from "../../lazy.js";
import { Decompressor } from "../../minlz/decompressor.js";

const decrypted = lazy(() => allocateForIo(BUFFER_SIZE));
const expanded = lazy(() => allocateForIo(2 * BATCH_SIZE));

function expandWhole(packed: Buffer): Buffer | undefined {
  const source = new Decompressor(new BytesSource(packed));
  const target = expanded();
  for (let size = 0; size < target.length;) {
    const read = source.read(target, size, target.length - size);
    if (read === END) return target.subarray(0, size);
    size += read;
  }
  return undefined;
}

/**
 * A stream's content, valid until the next call. Gives undefined or throws if it is damaged or too
 * large; `OpenStream.contentOf` then tells which.
 */
export function openWhole(
  stored: Buffer,
  secret: Buffer | undefined,
  nonce: Buffer | undefined,
  compressed: boolean,
): Buffer | undefined {
  if (nonce && !runWhole(false, secret!, nonce, stored, decrypted())) return undefined;
  const plain = nonce ? decrypted().subarray(0, plaintextSize(stored.length)) : stored;
  return compressed ? expandWhole(plain) : plain;
}
