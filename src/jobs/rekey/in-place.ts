// Replaces an archive by its rekeyed self. It may be the only copy, so it is checked before it goes.
import { checkArchive } from "../../archive/read/check.js";
import { Cursor } from "../../archive/read/cursor.js";
import { planKey, type RekeyPolicy } from "../../archive/rekey/key-plan.js";
import { rekey, survey } from "../../archive/rekey/replace-keys.js";
import { RekeyReport } from "../../archive/rekey/report.js";
import { openHead, rewrapHead } from "../../archive/rekey/rewrap-head.js";
import { isArchiveFault } from "../../errors.js";
import type { Output } from "../../io/output.js";
import { type ClosableSource, type Source } from "../../io/source.js";
import type { StoredArchive } from "../../io/stored-archive.js";
import { tee } from "../../io/tee.js";
import type { Replaceable } from "../../storage/replaceable.js";
import type { Job } from "../job.js";
import type { OpenArchive } from "../read-archive.js";

/** Holds the first key of nearly any archive. */
const START_LENGTH = 64 << 10;

/** Whether the start of an archive already shows that there is something to change. */
async function startsWithChange(stored: StoredArchive, policy: RekeyPolicy): Promise<boolean> {
  let changes = false;
  const source = stored.read(0, START_LENGTH);
  try {
    const cursor = await Cursor.open(source, policy.keyring, {
      onKey: async (key) => void (changes ||= (await planKey(key, policy)).outcome === "changed"),
    });
    await checkArchive(cursor);
  } catch (error) {
    if (!isArchiveFault(error)) throw error;
  } finally {
    source.close();
  }
  return changes;
}

/** Makes the checks of `survey` on the very bytes that `rekey` reads. Either's failure ends both. */
async function surveyAndRekey(
  source: Source,
  output: Output,
  policy: RekeyPolicy,
): Promise<RekeyReport> {
  const [one, other, stop] = tee(source);
  const failures: unknown[] = [];
  const reading = (side: ClosableSource, work: Promise<RekeyReport>): Promise<RekeyReport | void> =>
    work.catch((error) => (failures.push(error), stop(error))).finally(() => side.close());
  const [, report] = await Promise.all([
    reading(one, survey(one, policy)),
    reading(other, rekey(other, output, policy)),
  ]);
  if (!report || failures.length > 0) throw failures[0];
  return report;
}

async function streamThrough(
  { source, stored }: OpenArchive,
  original: Replaceable,
  policy: RekeyPolicy,
): Promise<RekeyReport> {
  // A first pass finds out whether there is anything to write. A download is too dear to repeat for that.
  const inOnePass = original.isRemote && (!stored || (await startsWithChange(stored, policy)));
  const expected = inOnePass ? undefined : await survey(source, policy);
  if (expected && !expected.changesAnything) return expected;

  const target = await original.openTarget();
  const input = inOnePass ? source : original.reread();
  try {
    const report = await (inOnePass ? surveyAndRekey : rekey)(input, target.output, policy);
    if (report.changesAnything) await target.commit();
    return report;
  } finally {
    input.close();
    await target.discard();
  }
}

/** Undefined if the archive has to stream through. */
async function replaceHead(
  { stored }: OpenArchive,
  { head }: Replaceable,
  policy: RekeyPolicy,
  job: Job,
): Promise<RekeyReport | undefined> {
  const rewrapped =
    stored && head && (await rewrapHead(stored, policy, job.control, head.maxLength));
  if (!rewrapped) return undefined;
  const { report, replacedLength } = rewrapped;
  if (report.changesAnything && !(await head.replace(rewrapped.head, replacedLength)))
    return undefined;
  report.contentUnread = true;
  return report;
}

export async function rekeyInPlace(
  archive: OpenArchive,
  original: Replaceable,
  policy: RekeyPolicy,
  job: Job,
): Promise<RekeyReport> {
  const report =
    (await replaceHead(archive, original, policy, job)) ??
    (await streamThrough(archive, original, policy));
  report.oldVersionKept = original.keepsOldVersion ?? false;
  return report;
}

/** Says what `rekeyInPlace` would do. Where that would leave the content unread, so does this. */
export async function surveyInPlace(
  { source, stored }: OpenArchive,
  { head }: Replaceable,
  policy: RekeyPolicy,
  { control }: Job,
): Promise<RekeyReport> {
  const opened = stored && head && (await openHead(stored, policy, control, head.maxLength));
  if (!opened) return survey(source, policy);
  const { proof, keys } = opened.archive;
  const report = new RekeyReport();
  report.oldSigner = report.newSigner = proof.signer;
  for (const key of keys) report.record(key.stored, await planKey(key, policy));
  report.contentUnread = true;
  return report;
}
