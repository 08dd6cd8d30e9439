// Runs a job on many archives, several at a time. Results and warnings are reported in the order of
// the archives, as if they had been processed one by one.
import { EstreamError, type Failure, failureRecord, reword } from "../errors.js";
import { forEachAtOnce } from "../io/job-control.js";
import {
  archiveLabel,
  type Location,
  locationName,
  safeLocationName,
  withoutUrlSecrets,
} from "../store/location.js";
import type { FoundArchive } from "../store/store.js";
import { checkVersionId } from "../store/stores.js";
import { isEnding, onInterrupt } from "../system/cleanup.js";
import { statIfVisible } from "../system/paths.js";
import { printable, withoutKeys } from "../text/messages.js";
import { findArchives, type MatchOptions, type Search } from "./find-archives.js";
import type { Job } from "./job.js";

const ARCHIVES_AT_ONCE = 4;
/**
 * After a signal such as SIGINT, this is how long we wait for the remaining reports to be written
 * to stdout.
 */
const MAX_DELIVERY_MS = 1000;

/** The record that `--json` prints when one of several archives fails. */
export interface FailedArchive extends Failure {
  /** The archive's path, or its URL with any credentials removed. */
  archive: string;
  versionId?: string;
}

/** The options of a job that can work on all archives in a folder or below an S3 prefix. */
export interface StoreOptions<Result> extends MatchOptions {
  /**
   * Called with each archive's result, in order, as soon as it is ready. The result is the record
   * that `--json` prints. Results are delivered even if the call as a whole rejects later.
   */
  onResult?: (result: Result | FailedArchive) => void;
}

interface ArchiveWork<T> extends Search {
  /**
   * Process only one archive at a time. This is for keys that cannot be used concurrently, such as
   * a hardware token that asks for a touch.
   */
  oneByOne?: boolean;
  /** If true, each warning is prefixed with the name of its archive. */
  namesWarnings?: boolean;
  run(archive: FoundArchive, job: Job): Promise<T>;
  onDone(result: T, archive: string): void;
  onFailure?: (failure: FailedArchive) => void;
}

/**
 * Throws if any archive failed. The error has `tally` as its message, and the code of the first
 * failure, which therefore decides the exit status.
 */
export function requireNoFailure(failures: EstreamError[], tally: string): void {
  if (failures.length > 0)
    throw new EstreamError(failures[0].code, tally, {
      reason: failures[0].reason,
      cause: failures[0],
    });
}

/**
 * Keeps reports in the order of the archives, by holding back each archive's reports until all
 * earlier archives are finished.
 */
class OrderedReports {
  private current = 0;
  private readonly held = new Map<number, (() => void)[]>();
  private readonly done = new Set<number>();

  add(position: number, report: () => void): void {
    this.held.set(position, [...(this.held.get(position) ?? []), report]);
  }

  finish(position: number): void {
    this.done.add(position);
  }

  readonly flush = (): void => {
    for (; !isEnding(); this.current++) {
      for (const report of this.held.get(this.current) ?? []) report();
      this.held.delete(this.current);
      if (!this.done.delete(this.current)) return;
    }
  };

  /**
   * Delivers all held reports without waiting for earlier archives. It is called after a signal,
   * when those archives will never finish.
   */
  flushAll(): void {
    for (const [, reports] of [...this.held].sort(([one], [other]) => one - other))
      for (const report of reports) report();
    this.held.clear();
  }
}

/**
 * Calls `work.run` for each archive that `locations` names or contains. A failure of one archive
 * does not stop the others. Returns the failures, in the order of the archives.
 */
export async function eachArchive<T>(
  locations: Location[],
  job: Job,
  work: ArchiveWork<T>,
): Promise<EstreamError[]> {
  const { terminal, host } = job;
  const failures: EstreamError[] = [];
  checkVersionId(locations, work.versionId);
  const archives = await findArchives(locations, work, job);
  job.totalBytes = archives.reduce((total, { size = NaN }) => total + size, 0) || undefined;
  const reports = new OrderedReports();
  // Cleanup tasks run in reverse order of registration. This task is registered before those of the
  // individual archives, so it runs after them and also prints the reports that they add.
  const cancelCleanup = onInterrupt((signal) => {
    if (!signal || !host) return;
    reports.flushAll();
    const givenUp = new Promise<void>((resolve) => setTimeout(resolve, MAX_DELIVERY_MS));
    return Promise.race([host.delivered(), givenUp]);
  });
  await forEachAtOnce(archives, work.oneByOne ? 1 : ARCHIVES_AT_ONCE, async (found, position) => {
    const { location, failure, versionId } = found;
    if (isEnding()) throw new EstreamError("io", "interrupted");
    job.control.check();
    const [given, name] = [locationName(location), safeLocationName(location)];
    // A path that does not exist may be a secret key that was typed in place of a file name, so we
    // mask any key in it.
    const masked = typeof location === "string" && !statIfVisible(location) ? withoutKeys : String;
    const prefix = work.namesWarnings ? `${archiveLabel(given)}: ` : "";
    const tell = (report: () => void): void => {
      reports.add(position, report);
      void terminal.take(reports.flush);
    };
    tell(() => job.working(name === "-" ? "stdin" : masked(name)));
    try {
      if (failure) throw failure;
      host?.onArchive();
      const onWarning = (message: string): void => tell(() => job.warn(prefix + message));
      const result = await job.runPart(onWarning, (part) => work.run(found, part));
      reports.add(position, () => work.onDone(result, given));
    } catch (error) {
      if (!(error instanceof EstreamError)) throw error;
      const version = versionId ? ` (version ${printable(versionId)})` : "";
      const safe = reword(error, masked(withoutUrlSecrets(error.message, [given])) + version);
      reports.add(position, () => {
        const told = host?.withHint(safe) ?? safe;
        failures.push(told);
        work.onFailure?.({
          archive: masked(name),
          ...(versionId && { versionId }),
          ...failureRecord(told),
        });
      });
    }
    reports.finish(position);
    await terminal.take(reports.flush);
  }).finally(cancelCleanup);
  return failures;
}
