// Rewraps an archive by reading only its first bytes and its index. A rewrap changes only the key blocks,
// and the index does not record their size. So if all the key blocks lie near the start, a store that can
// copy ranges by itself, as S3 can, need not send us the rest.
import { attempt } from "../../errors.js";
import { type Block, isKeyBlock } from "../../format/blocks.js";
import { blocksIn } from "../../format/parser.js";
import type { JobControl } from "../../io/job-control.js";
import { readRange, type Stored } from "../../io/source.js";
import { IndexedArchive } from "../index/indexed-archive.js";
import { KeyStore, type StoredKey } from "../stored-key.js";
import { planKey } from "./key-plan.js";
import { RekeyReport } from "./report.js";
import type { RekeyPolicy } from "./request.js";

/** The new archive is `head`, and then the old one's bytes from `replacedLength` on. */
interface RewrappedHead {
  report: RekeyReport;
  head: Buffer;
  replacedLength: number;
}

/**
 * Returns the offset at which the first `count` of a key's blocks end, assuming that no other block lies
 * between them.
 */
function endOf({ offset, blocks }: StoredKey, count = blocks.length): number {
  return blocks.slice(0, count).reduce((end, block) => end + block.length, offset);
}

/**
 * Returns the key blocks and further wraps in `head`, or undefined if `head` does not consist of whole
 * blocks.
 */
function keyBlocksIn(head: Buffer): Block[] | undefined {
  return attempt(() =>
    [...blocksIn(head, 0)].filter((one) => isKeyBlock(one) || one.kind === "recipient"),
  );
}

/**
 * Returns the archive's new first bytes. It proves the keys and checks the seal and signature by the
 * index, and reads no other content. It returns undefined if the whole archive must be read: for a
 * rotation, if there is no index, or if a key block lies past `maxHead`.
 */
export async function rewrapHead(
  stored: Stored,
  policy: RekeyPolicy,
  control: JobControl,
  maxHead: number,
  dryRun = false,
): Promise<RewrappedHead | undefined> {
  const { keyring, signers } = policy;
  const archive =
    !policy.rotate &&
    (await IndexedArchive.open(stored, { keyring, signers, control, keysWithin: maxHead }));
  if (!archive) return undefined;
  const last = archive.keys.at(-1);
  const replacedLength = last ? endOf(last.stored) : 0;
  if (replacedLength > maxHead) return undefined;
  const old = last ? await readRange(stored, 0, replacedLength) : Buffer.alloc(0);
  // The seal does not cover the positions in the index, so those could lead to a key block that a scan
  // would never see. So the first bytes are parsed as well, and must have exactly the key blocks that the
  // index led to. That also rules out a stray wrap before a key, and another program's block between a
  // key's wraps.
  const expected = archive.keys.flatMap(({ stored }) =>
    stored.blocks.map((_, at) => endOf(stored, at)),
  );
  if (
    last &&
    keyBlocksIn(old)
      ?.map(({ offset }) => offset)
      .join() !== expected.join()
  )
    return undefined;

  const report = new RekeyReport();
  report.oldSigner = report.newSigner = archive.proof.signer;
  report.contentUnread = true;
  const keyStore = new KeyStore();
  const parts: Buffer[] = [];
  let copied = 0;
  for (const key of archive.keys) {
    const plan = await planKey(key, policy);
    report.record(key.stored, plan);
    if (plan.outcome !== "changed" || dryRun) continue;
    parts.push(
      old.subarray(copied, key.stored.offset),
      await keyStore.store(plan.secret, plan.holders),
    );
    copied = endOf(key.stored);
  }
  const head = Buffer.concat([...parts, old.subarray(copied)]);
  return { report, head, replacedLength: old.length };
}
