// Compares the streams that a salvage has found with the archive's index. Damage may have moved the
// streams, so their positions are ignored. But the index lists what the seal covers, so a found stream is
// the archive's own exactly if it equals one of the index's entries.
import { createHash, type KeyObject } from "node:crypto";
import { attempt } from "../../errors.js";
import { BlockId } from "../../format/blocks.js";
import { derive } from "../../format/data-key.js";
import { decodeSigner } from "../../format/seal.js";
import type { StreamRecord } from "../../format/transcript.js";
import type { JobControl } from "../../io/job-control.js";
import type { ArchiveIndex } from "../index/archive-index.js";
import { judgeSeal } from "../read/judge-seal.js";
import { type CurrentKey, StreamInfo } from "../read/open-stream.js";
import type { PackedList } from "./packed-list.js";

/** A stream that has passed its own checks. */
export interface FoundStream {
  offset: number;
  record: StreamRecord;
  /** The data key that decrypted the stream, if one did. */
  secret: Buffer | undefined;
  /** The stream came before any damage, so it cannot belong to an archive nested inside this one. */
  beforeDamage: boolean;
}

export interface IndexMatch {
  /**
   * The offsets of the found streams that equal no entry of the index. If two streams equal the same
   * entry, the later one is listed here.
   */
  unlisted: Set<number>;
  /**
   * The streams that the index lists but that were not found. They have their real names if the key that
   * hides those is open.
   */
  missing: StreamInfo[];
  /**
   * Returns whether the seal is genuine for the open keys. If `signers` has any keys, one of them must
   * also have signed it.
   */
  sealHolds(signers: KeyObject[]): boolean;
}

/**
 * Returns the open data key of each section that has one. A section is the streams between one key block
 * and the next.
 */
function keysBySection(index: ArchiveIndex, keys: CurrentKey[]): Map<number, CurrentKey> {
  const byCommitment = new Map(
    keys.map((key) => [key.secret && derive(key.secret, "commitment").toString("hex"), key]),
  );
  const found = new Map<number, CurrentKey>();
  for (let section = 1; section < index.sections.length; section++) {
    const key = byCommitment.get(index.commitment(section).toString("hex"));
    if (key) found.set(section, key);
  }
  return found;
}

/**
 * Returns whether the seal vouches for the streams that the index lists. `provedKeys` is false if some open
 * key has streams in the index but has decrypted none of them, so that it could be a forger's own key.
 */
function sealHolds(
  index: ArchiveIndex,
  keys: Map<number, CurrentKey>,
  provedKeys: boolean,
  requiredSigners: KeyObject[],
): boolean {
  const signer = decodeSigner(index.signer);
  if (!signer && index.signer.length > 0) return false;
  // Section 0 holds the streams that come before any key, so key number 0 has section 1.
  const openKeys = Array.from(keys, ([section, { secret, stored }]) => ({
    index: section - 1,
    secret: secret!,
    isPlain: stored.plain !== undefined,
  }));
  const keyCount = index.sections.length - 1;
  const evidence = { closing: index.seal, signer, requiredSigners, keyCount, openKeys };
  if (!attempt(() => judgeSeal(evidence))) return false;
  // An unsigned seal is checked only through its keys, so it shows nothing while all of them are locked.
  return signer !== undefined || (provedKeys && (keys.size > 0 || keyCount === 0));
}

/** Returns a 16-byte hash of `text`. It saves memory in sets that have a member for each stream. */
export function shortHash(text: string): string {
  return createHash("sha256").update(text, "utf16le").digest().toString("latin1", 0, 16);
}

/**
 * Returns a value that is the same for an entry of the index and for any found stream that equals that
 * entry.
 */
function identity(index: ArchiveIndex, record: StreamRecord, secret: Buffer | undefined): string {
  const { id, start, size, digest, end } = record;
  const encrypted = id === BlockId.encryptedStream || id === BlockId.compressedEncryptedStream;
  const parts = [start, end, index.coversData(encrypted) ? digest : undefined, secret];
  return shortHash([id, size, ...parts.map((part) => part?.toString("base64"))].join());
}

/**
 * Returns undefined if the index belongs to another archive. That happens if the input was cut just where
 * a nested archive ends. `ownKeys` are the data keys that came before any damage, so this archive's seal
 * must know them.
 */
export async function matchToIndex(
  index: ArchiveIndex,
  found: PackedList<FoundStream>,
  openKeys: CurrentKey[],
  control: JobControl,
  ownKeys: CurrentKey[] = [],
): Promise<IndexMatch | undefined> {
  const keys = keysBySection(index, openKeys);
  const secrets = new Set(Array.from(keys.values(), ({ secret }) => secret!.toString("hex")));
  const isForeign = (secret?: Buffer): boolean =>
    secret !== undefined && !secrets.has(secret.toString("hex"));
  // Damage can change a plain key without any sign. So a plain key that the seal does not know is no
  // evidence of a foreign index, unless it decrypted a stream.
  if (ownKeys.some(({ stored, secret }) => !stored.plain && isForeign(secret))) return undefined;

  /**
   * For each identity, the number of found streams that have it and that no entry has been matched with
   * yet.
   */
  const spare = new Map<string, number>();
  const take = (id: string): boolean => {
    const left = spare.get(id) ?? 0;
    if (left > 0) spare.set(id, left - 1);
    return left > 0;
  };
  for (const { record, secret, beforeDamage } of found) {
    if (beforeDamage && isForeign(secret)) return undefined;
    const id = identity(index, record, secret);
    spare.set(id, (spare.get(id) ?? 0) + 1);
  }

  const missing: StreamInfo[] = [];
  const proved = new Map<CurrentKey, boolean>();
  for (const { record, start, section } of index.entries()) {
    const key = start.nonce && keys.get(section);
    const opened = key && take(identity(index, record, key.secret));
    const match = opened || take(identity(index, record, undefined));
    if (key && !proved.get(key)) proved.set(key, opened || key.proved === true);
    if (!match)
      missing.push(
        attempt(() => new StreamInfo(start, 0, key)) ?? new StreamInfo(start, 0, undefined),
      );
    await control.checkpoint();
  }

  // Going backwards means that, of several equal streams, the later ones are those left without an entry.
  const unlisted = new Set<number>();
  let fitsOwn: boolean | undefined;
  for (const { record, secret, offset, beforeDamage } of found.reversed()) {
    if (take(identity(index, record, secret))) unlisted.add(offset);
    if (beforeDamage) fitsOwn ||= secret !== undefined || !unlisted.has(offset);
  }
  if (fitsOwn === false) return undefined;
  const provedKeys = [...proved.values()].every(Boolean);
  return { unlisted, missing, sealHolds: (signers) => sealHolds(index, keys, provedKeys, signers) };
}
