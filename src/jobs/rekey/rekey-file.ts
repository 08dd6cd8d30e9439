import type { BigIntStats } from "node:fs";
import type { RekeyPolicy } from "../../archive/rekey/key-plan.js";
import type { RekeyReport } from "../../archive/rekey/report.js";
import { rekey, survey } from "../../archive/rekey/replace-keys.js";
import { openArchiveTarget } from "../../storage/target.js";
import { AtomicFile, type LeftoverSweeper } from "../../storage/file/atomic-file.js";
import { lockFile } from "../../system/file-lock.js";
import { FileSink } from "../../storage/file/file-sink.js";
import { SeekingFileSource } from "../../storage/file/file-source.js";
import { isStdin } from "../../storage/input.js";
import { sameFile, statIfVisible } from "../../system/paths.js";
import { EstreamError } from "../../errors.js";
import { Output } from "../../io/output.js";
import { quote } from "../../text/escape.js";
import type { Job } from "../job.js";
import { archiveLabel, type OpenArchive, withArchive } from "../read-archive.js";

export interface RekeyFileOptions {
  /** Ignored under `inPlace` and `dryRun`. */
  output: string;
  force?: boolean;
  inPlace?: boolean;
  dryRun?: boolean;
  sweeper: LeftoverSweeper;
}

function checkUntouched(path: string, before: BigIntStats): void {
  const now = statIfVisible(path);
  if (sameFile(now, before) && now?.size === before.size && now.mtimeNs === before.mtimeNs) return;
  throw new EstreamError(
    "io",
    `${quote(path)} changed while it was being rekeyed, and was left as it is`,
  );
}

/**
 * Replaces an archive by its rekeyed self. It may be the only copy, so a first pass checks all of
 * it, content included, and finds out whether there is anything to change.
 */
async function rekeyInPlace(
  path: string,
  { source, stats }: OpenArchive,
  policy: RekeyPolicy,
  job: Job,
): Promise<RekeyReport> {
  if (!(source instanceof SeekingFileSource) || !stats) {
    throw new EstreamError("usage", "--in-place takes only regular files");
  }
  const expected = await survey(source, policy);
  if (!expected.changesAnything) return expected;

  source.rewind();
  const file = new AtomicFile(path, job.attributes, Number(stats.mode) & 0o7777);
  const output = new Output(new FileSink(file.fd, quote(path)));
  try {
    const report = await rekey(source, output, policy);
    // Windows cannot rename over a file that is open.
    source.close();
    const shortfall = await file.inherit(stats);
    if (shortfall) throw shortfall;
    await file.commit({ lastCheck: () => checkUntouched(path, stats) });
    if (stats.nlink > 1n) job.warn(`${quote(path)} has other hard links, which keep the old keys`);
    return report;
  } finally {
    await output.settle();
    file.discard();
  }
}

async function rekeyToOutput(
  { source, stats }: OpenArchive,
  policy: RekeyPolicy,
  { output, force }: RekeyFileOptions,
  job: Job,
): Promise<RekeyReport> {
  if (stats) job.guarded.push({ id: stats, role: "the input; --in-place replaces that" });
  const target = await openArchiveTarget(output, { force }, job);
  const report = await rekey(source, target.output, policy).catch(async (error) => {
    await target.discard();
    throw error;
  });
  await target.commit();
  return report;
}

export async function rekeyFile(
  path: string,
  policy: RekeyPolicy,
  options: RekeyFileOptions,
  job: Job,
): Promise<RekeyReport> {
  const replacing =
    options.inPlace && !options.dryRun && !isStdin(path) && statIfVisible(path)?.isFile();
  const onWait = (): void => job.warn(`waiting for the lock on ${archiveLabel(path)}`);
  const lock = replacing ? await lockFile(path, onWait) : undefined;
  const use = (archive: OpenArchive): Promise<RekeyReport> => {
    if (options.dryRun) return survey(archive.source, policy);
    if (!options.inPlace) return rekeyToOutput(archive, policy, options, job);
    options.sweeper.sweep(path);
    return rekeyInPlace(path, archive, policy, job);
  };
  return withArchive(path, job, use, lock?.fd).finally(() => lock?.release());
}
