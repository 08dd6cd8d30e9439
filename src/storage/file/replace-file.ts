import type { BigIntStats } from "node:fs";
import { Output } from "../../io/output.js";
import { sameFile, statIfVisible } from "../../system/paths.js";
import { quote } from "../../text/escape.js";
import { type ArchiveTarget, changedError } from "../archive-target.js";
import type { JobContext } from "../job-context.js";
import type { Replaceable } from "../replaceable.js";
import { AtomicFile } from "./atomic-file.js";
import { FileSink } from "./file-sink.js";
import type { SeekingFileSource } from "./file-source.js";

function checkUntouched(path: string, before: BigIntStats): void {
  const now = statIfVisible(path);
  if (sameFile(now, before) && now?.size === before.size && now.mtimeNs === before.mtimeNs) return;
  throw changedError(quote(path));
}

export function replaceableFile(
  path: string,
  source: SeekingFileSource,
  stats: BigIntStats,
  job: JobContext,
): Replaceable {
  const openTarget = (): ArchiveTarget => {
    const file = new AtomicFile(path, job.attributes, Number(stats.mode) & 0o7777);
    const output = new Output(new FileSink(file.fd, quote(path)));
    const commit = async (): Promise<void> => {
      // Windows cannot rename over a file that is open.
      source.close();
      const shortfall = await file.inherit(stats);
      if (shortfall) throw shortfall;
      await file.commit({ lastCheck: () => checkUntouched(path, stats) });
      if (stats.nlink > 1n)
        job.warn(`${quote(path)} has other hard links, which keep the old keys`);
    };
    const discard = (): Promise<void> => output.settle().then(() => file.discard());
    return { output, ids: [file.id, stats], commit, abandon: discard, discard };
  };
  return { isRemote: false, reread: () => (source.rewind(), source), openTarget };
}
