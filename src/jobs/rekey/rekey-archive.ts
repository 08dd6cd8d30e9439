import type { RekeyPolicy } from "../../archive/rekey/key-plan.js";
import { rekey, survey } from "../../archive/rekey/replace-keys.js";
import type { RekeyReport } from "../../archive/rekey/report.js";
import { EstreamError } from "../../errors.js";
import type { LeftoverSweeper } from "../../storage/file/atomic-file.js";
import { SeekingFileSource } from "../../storage/file/file-source.js";
import { replaceableFile } from "../../storage/file/replace-file.js";
import { isStdin } from "../../storage/input.js";
import { isS3, type Location, locationName } from "../../storage/location.js";
import type { Replaceable } from "../../storage/replaceable.js";
import { openArchiveTarget, type TargetOptions } from "../../storage/target.js";
import { lockFile } from "../../system/file-lock.js";
import { statIfVisible } from "../../system/paths.js";
import { quote } from "../../text/escape.js";
import type { Job } from "../job.js";
import { archiveLabel, type OpenArchive, withArchive } from "../read-archive.js";
import { rekeyInPlace, surveyInPlace } from "./in-place.js";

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
  const { ReplaceableObject } = await import("../../storage/s3/replace-object.js");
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
