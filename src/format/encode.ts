// Encodes each kind of block as bytes.
import { EstreamError } from "../errors.js";
import {
  BlockId,
  type Framed,
  MAJOR_VERSION,
  MAX_BUFFERED_BLOCK,
  MINOR_VERSION,
  RECIPIENT,
  SEAL_CLOSE,
  SEAL_OPEN,
  type SealClose,
  type StreamStart,
  WRAP,
  type WrappedKey,
} from "./blocks.js";
import { type Field, fieldsWidth, headWidth, writeBinHead, writeFields } from "./fields.js";

/** The two version bytes with which every archive starts. */
export const HEADER: Buffer = Buffer.of(MAJOR_VERSION, MINOR_VERSION);

/** Encodes a block whose body is `fields`. Throws if the body would be longer than 16 MiB. */
export function encodeBlock(id: number, fields: Field[]): Framed {
  const length = fieldsWidth(fields);
  if (length > MAX_BUFFERED_BLOCK) {
    throw new EstreamError("too-large", `a block of ${length} bytes is past the limit of 16 MiB`);
  }
  const head = [id, length];
  const raw = Buffer.allocUnsafe(fieldsWidth(head) + length);
  const bodyStart = writeFields(raw, 0, head);
  writeFields(raw, bodyStart, fields);
  return { id, raw, body: raw.subarray(bodyStart) };
}

export function encodePlainKey(secret: Buffer): Framed {
  return encodeBlock(BlockId.plainKey, [secret]);
}

/**
 * Encodes the wraps of one data key, one block for each. The first wrap must be an RSA wrap, and
 * goes in the base format's key block. Each further wrap goes in a skippable block.
 */
export function encodeWrappedKeys(keys: WrappedKey[]): Buffer {
  const blocks = keys.map(({ kind, publicKey, wrapped, voucher, block }, index) => {
    const id = index === 0 ? BlockId.wrappedKey : BlockId.addition;
    if (block?.id === id) return block;
    const fields = [publicKey, wrapped, ...(voucher ? [voucher] : [])];
    const marker = kind === "rsa" ? RECIPIENT.fields : [...WRAP.fields, { str: Buffer.from(kind) }];
    return encodeBlock(id, index === 0 ? fields : [...marker, ...fields]);
  });
  return Buffer.concat(blocks.map((block) => block.raw));
}

/** Returns the block id that starts a stream of this kind. */
export function startId(encrypted: boolean, compressed: boolean): number {
  if (encrypted) return compressed ? BlockId.compressedEncryptedStream : BlockId.encryptedStream;
  return compressed ? BlockId.compressedPlainStream : BlockId.plainStream;
}

export function startFields({ name, extra, checksumType, nonce }: StreamStart): Field[] {
  return nonce ? [{ str: name }, extra, checksumType, nonce] : [{ str: name }, extra, checksumType];
}

export function encodeStreamStart(start: StreamStart): Framed {
  return encodeBlock(startId(start.nonce !== undefined, start.compressed), startFields(start));
}

/**
 * Writes the head of a data block that carries `size` bytes, and returns the position at which the
 * caller must put those bytes.
 */
export function writeDataHead(target: Buffer, at: number, size: number): number {
  return writeBinHead(
    target,
    writeFields(target, at, [BlockId.data, headWidth(size) + size]),
    size,
  );
}

export function encodeDataHead(size: number): Buffer {
  const raw = Buffer.allocUnsafe(11);
  return raw.subarray(0, writeDataHead(raw, 0, size));
}

export function encodeEnd(checksum: Buffer): Framed {
  return encodeBlock(BlockId.end, [checksum]);
}

export function encodeEof(): Framed {
  return encodeBlock(BlockId.eof, []);
}

/** Encodes a block that tells readers why writing failed. An overlong message is cut to fit. */
export function encodeError(message: Buffer): Framed {
  return encodeBlock(BlockId.error, [{ str: message.subarray(0, MAX_BUFFERED_BLOCK - 5) }]);
}

export function encodeSealOpen(signer: Buffer): Framed {
  return encodeBlock(BlockId.addition, [...SEAL_OPEN.fields, signer]);
}

export function encodeSealClose({ commitments, transcript, macs, signature }: SealClose): Framed {
  const fields = [...SEAL_CLOSE.fields, commitments, transcript, macs, signature];
  return encodeBlock(BlockId.addition, fields);
}
