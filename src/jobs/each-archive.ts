// Works on several archives at a time, and reports on them as if it had taken them one by one.
import type { Keyring } from "../archive/read/keyring.js";
import { EstreamError, reword } from "../errors.js";
import { forEachAtOnce, Queue } from "../io/job-control.js";
import { safeLocationName, withoutUrlSecrets } from "../store/location.js";
import type { FoundArchive } from "../store/stores.js";
import { isEnding, onInterrupt } from "../system/cleanup.js";
import type { Job } from "./job.js";

const ARCHIVES_AT_ONCE = 4;
/** After a signal, how long we wait for whoever reads the reports. */
const MAX_DELIVERY_MS = 1000;

export interface ArchiveWork<T> {
  /** For keys whose use cannot overlap, and that `shareTerminal` does not cover. */
  oneByOne: boolean;
  run(archive: FoundArchive, job: Job): Promise<T>;
  onWarning(archive: FoundArchive, message: string): void;
  onResult(archive: FoundArchive, result: T): void;
  onFailure(archive: FoundArchive, error: EstreamError): void;
  /** Resolves once all that has been reported is written out. */
  delivered(): Promise<void>;
}

const terminal = new Queue();

/**
 * Opening a key may ask a question, or take 256 MiB for scrypt. So keys are opened one at a time,
 * and nothing is reported meanwhile.
 */
export function shareTerminal(keyring: Keyring): Keyring {
  const [open, passphraseFor] = [keyring.open.bind(keyring), keyring.passphraseFor.bind(keyring)];
  keyring.open = (...words) => terminal.take(() => open(...words));
  keyring.passphraseFor = (...words) => terminal.take(() => passphraseFor(...words));
  return keyring;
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
  archives: FoundArchive[],
  job: Job,
  work: ArchiveWork<T>,
): Promise<void> {
  const reports = new OrderedReports();
  // The latest task runs first, so this one also prints what the archives' own tasks say.
  const cancelCleanup = onInterrupt((signal) => {
    if (!signal) return;
    reports.flushAll();
    const givenUp = new Promise<void>((resolve) => setTimeout(resolve, MAX_DELIVERY_MS));
    return Promise.race([work.delivered(), givenUp]);
  });
  await forEachAtOnce(archives, work.oneByOne ? 1 : ARCHIVES_AT_ONCE, async (archive, position) => {
    if (isEnding()) throw new EstreamError("io", "interrupted");
    const name = safeLocationName(archive.location);
    const tell = (report: () => void): void => {
      reports.add(position, report);
      void terminal.take(reports.flush);
    };
    tell(() => job.working(archive.name === "-" ? "stdin" : name));
    try {
      if (archive.failure) throw archive.failure;
      const onWarning = (message: string): void => tell(() => work.onWarning(archive, message));
      const result = await job.runPart(onWarning, (part) => work.run(archive, part));
      reports.add(position, () => work.onResult(archive, result));
    } catch (error) {
      if (!(error instanceof EstreamError)) throw error;
      const failure = reword(error, withoutUrlSecrets(error.message, [archive.name]));
      reports.add(position, () => work.onFailure({ ...archive, name }, failure));
    }
    reports.finish(position);
    await terminal.take(reports.flush);
  }).finally(cancelCleanup);
}
