// Reads MinIO dumps in the older format, which is one encrypted (sio) stream with no archive blocks
// around it. We add those blocks on the fly, so that the ordinary archive readers can read the
// dump.
import { NONCE_SIZE, decryptsFirstFragment, ENCRYPTED_FRAGMENT_SIZE } from "../../codec/cipher.js";
import type { BadFragment } from "../../codec/sio.js";
import { EstreamError } from "../../errors.js";
import {
  encodeDataHead,
  encodeEnd,
  encodeEof,
  encodePlainKey,
  encodeStreamStart,
  HEADER,
} from "../../format/encode.js";
import { looksLikeArchive } from "../../format/identify.js";
import { batchesOf, joined } from "../../io/batches.js";
import { readUpTo, type Source, sourceOf } from "../../io/source.js";
import { EMPTY } from "../../text/bytes.js";

const ZERO_NONCE = Buffer.alloc(NONCE_SIZE);

async function* frameAsArchive(source: Source, key: Buffer): AsyncGenerator<Buffer> {
  const name = Buffer.from("inspect.zip");
  const start = { name, extra: EMPTY, checksumType: 0, compressed: false, nonce: ZERO_NONCE };
  yield* [HEADER, encodePlainKey(key).raw, encodeStreamStart(start).raw];
  for await (const batch of batchesOf(source)) yield* [encodeDataHead(batch.length), batch];
  yield* [encodeEnd(EMPTY).raw, encodeEof().raw];
}

/**
 * If one of `legacyKeys` decrypts the start of `source`, returns the dump framed as an archive, and
 * true. Otherwise returns the bytes unchanged, and false. Throws `no-key` if there are such keys,
 * none fits, and the input does not look like an archive either.
 */
export async function frameLegacyDump(
  source: Source,
  legacyKeys: Buffer[],
): Promise<[archive: Source, isFramed: boolean]> {
  if (legacyKeys.length === 0) return [source, false];
  const head = await readUpTo(source, ENCRYPTED_FRAGMENT_SIZE);
  const whole = sourceOf(head, source);
  const key = legacyKeys.find((candidate) => decryptsFirstFragment(head, candidate, ZERO_NONCE));
  if (key) return [joined(frameAsArchive(whole, key)), true];
  if (head.length === 0 || looksLikeArchive(head)) return [whole, false];
  throw new EstreamError(
    "no-key",
    "the 72-digit key does not open this file, or the file is damaged",
    {
      hint: "a dump's key starts with the 8 digits in its name, such as inspect.XXXXXXXX.enc",
    },
  );
}

/**
 * Returns the error for a fragment of an older dump that fails to decrypt. Its offset refers to the
 * dump file, and not to the archive that we framed it as. The format cannot distinguish truncation
 * from damage, so the message names both.
 */
export function olderDumpFault({ code, index }: BadFragment): EstreamError {
  const offset = index * ENCRYPTED_FRAGMENT_SIZE;
  return new EstreamError(code, `the dump is cut short or damaged, from byte ${offset} on`, {
    offset,
    hint: "estream unpack -O, without --salvage, prints the part of inspect.zip before that byte",
  });
}
