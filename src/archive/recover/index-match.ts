// In a damaged archive, positions mean little. But the index lists what the seal covers, so a stream
// that salvage has found is the archive's own exactly if it equals one of the entries.
import type { KeyObject } from "node:crypto";
import { derive } from "../../crypto/derive.js";
import { decodeSigner, keyMatches, signatureMatches } from "../../crypto/seal.js";
import { sameRecord, type StreamRecord } from "../../crypto/transcript.js";
import { BlockId } from "../../format/blocks.js";
import { decodeBody } from "../../format/decode.js";
import type { JobControl } from "../../io/job-control.js";
import { fingerprint } from "../../keys/fingerprint.js";
import { attempt } from "../../keys/found.js";
import type { ArchiveIndex } from "../index/archive-index.js";
import { type CurrentKey, StreamInfo } from "../read/stream-info.js";

/** A stream that has passed its own checks. */
export interface FoundStream {
  record: StreamRecord;
  /** The key that opened it. */
  secret: Buffer | undefined;
  /** The parser had not yet lost its way, so the stream is no nested archive's. */
  beforeDamage: boolean;
}

export interface IndexMatch {
  /** The records of the found streams that equal an entry, one for each entry. */
  listed: Set<StreamRecord>;
  /** The entries that none equals, with their real names where the key for those is open. */
  missing: StreamInfo[];
  /** Whether the MACs fit the open keys, and any signature is good and by one of `signers`. */
  sealHolds(signers: KeyObject[]): boolean;
}

/** The open key of each section that has one. */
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

function sealHolds(
  { opening, seal }: ArchiveIndex,
  keys: Map<number, CurrentKey>,
  signers: KeyObject[],
): boolean {
  const block = attempt(() => decodeBody(BlockId.addition, opening));
  const macsMatch = [...keys].every(([section, { secret }]) =>
    keyMatches(seal, section - 1, secret!),
  );
  if (block?.kind !== "seal-open" || !macsMatch) return false;
  const signer = decodeSigner(block.signer);
  if (signers.length > 0 && !(signer && signers.map(fingerprint).includes(fingerprint(signer))))
    return false;
  if (signer) return signatureMatches(seal, signer);
  // If the seal has keys and none is open, nothing of it was checked.
  return block.signer.length === 0 && (keys.size > 0 || seal.commitments.length === 0);
}

/** Undefined if the index is another archive's, as when the input is cut just where a nested one ends. */
export async function matchToIndex(
  index: ArchiveIndex,
  found: FoundStream[],
  openKeys: CurrentKey[],
  control: JobControl,
): Promise<IndexMatch | undefined> {
  const keys = keysBySection(index, openKeys);
  const byStart = new Map<string, FoundStream[]>();
  for (const stream of found) {
    const start = stream.record.start.toString("latin1");
    if (!byStart.get(start)?.push(stream)) byStart.set(start, [stream]);
  }

  const listed = new Set<StreamRecord>();
  const missing: StreamInfo[] = [];
  for (const { record, start, section } of index.entries()) {
    const key = start.nonce && keys.get(section);
    const candidates = byStart.get(record.start.toString("latin1")) ?? [];
    const at = candidates.findIndex(
      (one) => sameRecord(record, one.record) && (!one.secret || key?.secret?.equals(one.secret)),
    );
    if (at >= 0) listed.add(candidates.splice(at, 1)[0].record);
    else
      missing.push(
        attempt(() => new StreamInfo(start, 0, key)) ?? new StreamInfo(start, 0, undefined),
      );
    await control.checkpoint();
  }

  const own = found.filter(({ beforeDamage }) => beforeDamage);
  const secrets = new Set(Array.from(keys.values(), ({ secret }) => secret));
  const belongs =
    own.length === 0 || own.some(({ record, secret }) => listed.has(record) || secrets.has(secret));
  return belongs
    ? { listed, missing, sealHolds: (signers) => sealHolds(index, keys, signers) }
    : undefined;
}
