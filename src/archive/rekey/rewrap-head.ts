// A rewrap changes only key blocks, and the index does not count their size. So where they all stand
// near the start, a store that can copy ranges by itself need not send us the rest.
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

/** Where the first `count` of a key's blocks end, if they lie in one piece. */
function endOf({ offset, blocks }: StoredKey, count = blocks.length): number {
  return blocks.slice(0, count).reduce((end, block) => end + block.length, offset);
}

/** Undefined unless `head` is whole blocks. */
function keyBlocksIn(head: Buffer): Block[] | undefined {
  return attempt(() =>
    [...blocksIn(head, 0)].filter((one) => isKeyBlock(one) || one.kind === "recipient"),
  );
}

/**
 * Proves the keys and checks the seal and signature by the index, but reads no other content.
 * Undefined if the archive must be read through: to rotate, with no index, or with keys past `maxHead`.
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
  // No seal covers the index's positions, which could lead to a key block that a scan never sees.
  // Nor may a stray wrap stand before a key, or another writer's block among a key's recipients.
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
