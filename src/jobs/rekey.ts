import { checkArchive, Cursor } from "../archive/read/cursor.js";
import { planKey, type RekeyPolicy } from "../archive/rekey/key-plan.js";
import { rekey, survey } from "../archive/rekey/replace-keys.js";
import { RekeyReport } from "../archive/rekey/report.js";
import { openHead, rewrapHead } from "../archive/rekey/rewrap-head.js";
import { EstreamError, isArchiveFault } from "../errors.js";
import type { Output } from "../io/output.js";
import type { ClosableSource, Source } from "../io/source.js";
import type { StoredArchive } from "../io/stored-archive.js";
import { tee } from "../io/tee.js";
import type { LeftoverSweeper } from "../store/file/atomic-file.js";
import { SeekingFileSource } from "../store/file/file-source.js";
import {
  openArchiveTarget,
  replaceableFile,
  type TargetOptions,
} from "../store/file/file-store.js";
import { isStdin } from "../store/file/input.js";
import { isS3, type Location, locationName } from "../store/location.js";
import type { Replaceable } from "../store/store.js";
import { lockFile } from "../system/file-lock.js";
import { statIfVisible } from "../system/paths.js";
import { quote } from "../text/messages.js";
import type { Job } from "./job.js";
import { archiveLabel, type OpenArchive, withArchive } from "./read-archive.js";

const INPUT_ROLE = "the input; --in-place replaces that";

export interface RekeyArchiveOptions extends TargetOptions {
  /** Ignored under `inPlace` and `dryRun`. */
  output: Location;
  inPlace?: boolean;
  dryRun?: boolean;
  sweeper: LeftoverSweeper;
}

async function replaceable(
  location: Location,
  { source, stored, stats, version }: OpenArchive,
  options: RekeyArchiveOptions,
  job: Job,
): Promise<Replaceable> {
  if (typeof location === "string" && source instanceof SeekingFileSource && stats) {
    options.sweeper.sweep(location);
    return replaceableFile(location, source, stats, job);
  }
  if (!isS3(location))
    throw new EstreamError("usage", "--in-place takes only regular files and s3:// objects");
  if (!version) {
    const label = quote(locationName(location));
    throw new EstreamError(
      "io",
      `will not replace ${label}: the server gives no ETag that would show a change`,
    );
  }
  const { ReplaceableObject } = await import("../store/s3/replace-object.js");
  return new ReplaceableObject(location, version, stored, options, job);
}

async function rekeyToOutput(
  location: Location,
  { source, stats }: OpenArchive,
  policy: RekeyPolicy,
  options: RekeyArchiveOptions,
  job: Job,
): Promise<RekeyReport> {
  const { output } = options;
  if (stats) job.guarded.push({ id: stats, role: INPUT_ROLE });
  if (isS3(location) && isS3(output) && location.href === output.href)
    throw new EstreamError(
      "unsafe-path",
      `will not write to ${quote(locationName(output))}: it is ${INPUT_ROLE}`,
    );
  const target = await openArchiveTarget(output, options, job);
  if (job.totalBytes !== undefined) target.expect?.(job.totalBytes);
  const report = await rekey(source, target.output, policy).catch(async (error) => {
    await target.discard();
    throw error;
  });
  await target.commit();
  return report;
}

export async function rekeyArchive(
  location: Location,
  policy: RekeyPolicy,
  options: RekeyArchiveOptions,
  job: Job,
): Promise<RekeyReport> {
  const { inPlace, dryRun } = options;
  const isPath = typeof location === "string" && !isStdin(location);
  const needsLock = inPlace && !dryRun && isPath && statIfVisible(location)?.isFile();
  const onWait = (): void => job.warn(`waiting for the lock on ${archiveLabel(location)}`);
  const lock = needsLock ? await lockFile(location, onWait) : undefined;
  const use = async (archive: OpenArchive): Promise<RekeyReport> => {
    if (dryRun && !(inPlace && archive.version)) return survey(archive.source, policy);
    if (!inPlace) return rekeyToOutput(location, archive, policy, options, job);
    const original = await replaceable(location, archive, options, job);
    return (dryRun ? surveyInPlace : rekeyInPlace)(archive, original, policy, job);
  };
  return withArchive(location, job, use, lock?.fd).finally(() => lock?.release());
}

// Replaces an archive by its rekeyed self. It may be the only copy, so it is checked before it goes.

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
