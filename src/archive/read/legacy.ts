// An older MinIO dump is one bare sio stream. Framing it as an archive lets every reader take it.
import { NONCE_SIZE, opensFirstFragment, ENCRYPTED_FRAGMENT_SIZE } from "../../codec/cipher.js";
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

/** `source` as an archive: itself, or a frame around it if one of the dump keys opens it. */
export async function frameLegacyDump(
  source: Source,
  legacyKeys: Buffer[],
): Promise<[archive: Source, isFramed: boolean]> {
  if (legacyKeys.length === 0) return [source, false];
  const head = await readUpTo(source, ENCRYPTED_FRAGMENT_SIZE);
  const whole = sourceOf(head, source);
  const key = legacyKeys.find((candidate) => opensFirstFragment(head, candidate, ZERO_NONCE));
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

/** A fault as it lies in the dump, and not in its frame. Nothing tells a cut from damage. */
export function olderDumpFault({ code, index }: BadFragment): EstreamError {
  const offset = index * ENCRYPTED_FRAGMENT_SIZE;
  return new EstreamError(code, `the dump is cut short or damaged, from byte ${offset} on`, {
    offset,
    hint: "estream unpack -O, without --salvage, prints inspect.zip up to there",
  });
}
