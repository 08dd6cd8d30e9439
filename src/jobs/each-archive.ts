// Works on several archives at a time, and reports on them as if it had taken them one by one.
import { EstreamError, reword } from "../errors.js";
import { forEachAtOnce } from "../io/job-control.js";
import {
  archiveLabel,
  type Location,
  locationName,
  safeLocationName,
  withoutUrlSecrets,
} from "../store/location.js";
import { findArchives, holdsMany } from "../store/stores.js";
import { isEnding, onInterrupt } from "../system/cleanup.js";
import type { Job } from "./job.js";

const ARCHIVES_AT_ONCE = 4;
/** After a signal, how long we wait for whoever reads the reports. */
const MAX_DELIVERY_MS = 1000;

/** Is told of each archive by its name, which has no secret of a URL in it. */
export interface ArchiveReports<T> {
  onResult(archive: string, result: T): void;
  onFailure(archive: string, error: EstreamError): void;
}

interface ArchiveWork<T> extends ArchiveReports<T> {
  /** For keys whose use cannot overlap, such as a token that asks for a touch. */
  oneByOne: boolean;
  run(location: Location, job: Job): Promise<T>;
  /** Whether a warning needs the archive's name before it. */
  namesWarnings?: boolean;
}

/** Whether these stand for a store or a list of archives, so that each gets its own report. */
export function areSeveral(locations: Location[]): boolean {
  return locations.length > 1 || holdsMany(locations[0]);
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

/** One archive's failure does not stop the others. */
export async function eachArchive<T>(
  locations: Location[],
  job: Job,
  work: ArchiveWork<T>,
): Promise<void> {
  const { terminal, host } = job;
  const archives = await findArchives(locations, job);
  job.totalBytes = archives.reduce((total, { size = NaN }) => total + size, 0) || undefined;
  const reports = new OrderedReports();
  // The latest task runs first, so this one also prints what the archives' own tasks say.
  const cancelCleanup = onInterrupt((signal) => {
    if (!signal || !host) return;
    reports.flushAll();
    const givenUp = new Promise<void>((resolve) => setTimeout(resolve, MAX_DELIVERY_MS));
    return Promise.race([host.delivered(), givenUp]);
  });
  await forEachAtOnce(
    archives,
    work.oneByOne ? 1 : ARCHIVES_AT_ONCE,
    async ({ location, failure }, position) => {
      if (isEnding()) throw new EstreamError("io", "interrupted");
      job.control.check();
      const [given, name] = [locationName(location), safeLocationName(location)];
      const prefix = work.namesWarnings ? `${archiveLabel(given)}: ` : "";
      const tell = (report: () => void): void => {
        reports.add(position, report);
        void terminal.take(reports.flush);
      };
      tell(() => job.working(name === "-" ? "stdin" : name));
      try {
        if (failure) throw failure;
        host?.onArchive();
        const onWarning = (message: string): void => tell(() => job.warn(prefix + message));
        const result = await job.runPart(onWarning, (part) => work.run(location, part));
        reports.add(position, () => work.onResult(given, result));
      } catch (error) {
        if (!(error instanceof EstreamError)) throw error;
        const safe = reword(error, withoutUrlSecrets(error.message, [given]));
        reports.add(position, () => work.onFailure(name, safe));
      }
      reports.finish(position);
      await terminal.take(reports.flush);
    },
  ).finally(cancelCleanup);
}
