// Works on several archives at a time, and reports on them as if it had taken them one by one.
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
/** After a signal, how long we wait for whoever reads the reports. */
const MAX_DELIVERY_MS = 1000;

/** What `--json` says of one archive among several that has failed. */
export interface FailedArchive extends Failure {
  /** Its path, or its URL without any secret. */
  archive: string;
  versionId?: string;
}

/** Options of a job that takes a store. */
export interface StoreOptions<Result> extends MatchOptions {
  /** Gets each archive's line of `--json` as it is ready, even if the call then rejects. */
  onResult?: (result: Result | FailedArchive) => void;
}

interface ArchiveWork<T> extends Search {
  /** For keys whose use cannot overlap, such as a token that asks for a touch. */
  oneByOne?: boolean;
  /** Whether a warning needs the archive's name before it. */
  namesWarnings?: boolean;
  run(archive: FoundArchive, job: Job): Promise<T>;
  onDone(result: T, archive: string): void;
  onFailure?: (failure: FailedArchive) => void;
}

/** The run's status is that of its first failure. */
export function requireNoFailure(failures: EstreamError[], tally: string): void {
  if (failures.length > 0)
    throw new EstreamError(failures[0].code, tally, {
      reason: failures[0].reason,
      cause: failures[0],
    });
}

/** Holds back what there is to say about an archive until those before it are done. */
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

  /** After a signal, no archive's turn will come. */
  flushAll(): void {
    for (const [, reports] of [...this.held].sort(([one], [other]) => one - other))
      for (const report of reports) report();
    this.held.clear();
  }
}

/** One archive's failure does not stop the others. Gives the failures, in order. */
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
  // The latest task runs first, so this one also prints what the archives' own tasks say.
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
    // A name that leads nowhere may be a key that was typed in the wrong place.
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
