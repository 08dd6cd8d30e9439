import type { BigIntStats } from "node:fs";
import type { RekeyPolicy } from "../archive/key-plan.js";
import type { RekeyReport } from "../archive/rekey-report.js";
import { rekey, survey } from "../archive/replace-keys.js";
import type { Reporter } from "../cli/display/reporter.js";
import { AtomicFile } from "../disk/atomic-file.js";
import { FdSink } from "../disk/fd-sink.js";
import { SeekingFileSource } from "../disk/file-source.js";
import type { OpenInput } from "../disk/input.js";
import { sameFile, statIfVisible } from "../disk/paths.js";
import { EstreamError } from "../errors.js";
import { Output } from "../io/output.js";
import { quote } from "../text/escape.js";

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
export async function rekeyInPlace(
  path: string,
  { source, stats }: OpenInput,
  policy: RekeyPolicy,
  reporter: Reporter,
): Promise<RekeyReport> {
  if (!(source instanceof SeekingFileSource)) {
    throw new EstreamError("usage", "--in-place takes only regular files");
  }
  const expected = await survey(source, policy);
  if (!expected.changesAnything) return expected;

  source.rewind();
  const file = new AtomicFile(path);
  const output = new Output(new FdSink(file.fd, quote(path)));
  try {
    const report = await rekey(source, output, policy);
    const shortfall = await file.inherit(stats);
    if (shortfall) throw shortfall;
    checkUntouched(path, stats);
    file.commit({ mode: Number(stats.mode) & 0o7777 });
    if (stats.nlink > 1n)
      reporter.warn(`${quote(path)} has other hard links, which keep the old keys`);
    return report;
  } finally {
    await output.settle();
    file.discard();
  }
}
