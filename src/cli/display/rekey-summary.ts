// What `rekey` says about each archive, and about them all.
import { recipientName } from "../../archive/read/keyring.js";
import type { RekeyPolicy } from "../../archive/rekey/key-plan.js";
import type { RekeyReport } from "../../archive/rekey/report.js";
import type { EstreamError } from "../../errors.js";
import type { ArchiveReports } from "../../jobs/each-archive.js";
import { isKeyless } from "../../keys/kinds/wrapper.js";
import { archiveLabel } from "../../store/location.js";
import { count, jsonLine } from "../../text/messages.js";
import { type Context, printAtOnce } from "../command.js";
import { Failures } from "./failures.js";

type Outcome =
  "rewrapped" | "rotated" | "partial" | "locked" | "plain" | "pruned" | "signature" | "unchanged";

function outcomeOf(report: RekeyReport, rotate: boolean | undefined): Outcome {
  const { changed, plain, unused } = report.outcomes;
  if (changed > 0) {
    return report.unopened + plain > 0 ? "partial" : rotate ? "rotated" : "rewrapped";
  }
  if (report.unopened > 0) return "locked";
  if (unused > 0) return "pruned";
  if (report.changesAnything) return "signature";
  return plain > 0 ? "plain" : "unchanged";
}

function names(fingerprints: Iterable<string>): string {
  return Array.from(fingerprints, recipientName).join(", ");
}

function describePlan(report: RekeyReport, rotate: boolean | undefined): string {
  const { changed, kept, listed, locked, plain, unused } = report.outcomes;
  const parts = [
    changed > 0 && `would ${rotate ? "rotate" : "rewrap"} ${count(changed, "key")}`,
    unused > 0 && `would leave out ${count(unused, "unused key")}`,
    report.newSigner !== report.oldSigner &&
      (report.newSigner
        ? `would sign as ${names([report.newSigner])}`
        : "would drop the signature"),
    !report.changesAnything && "nothing to change",
    report.added.size > 0 && `adding ${names(report.added)}`,
    report.dropped.size > 0 && `dropping ${names(report.dropped)}`,
    kept > 0 && `${count(kept, "key")} already for these recipients`,
    listed > 0 && `${count(listed, "key")} listed for these recipients, but not opened`,
    locked > 0 && `${count(locked, "key")} locked`,
    plain > 0 && `${count(plain, "key")} in the clear`,
    report.contentUnread && "content not read",
  ];
  return parts.filter(Boolean).join(", ");
}

function warningsFor(
  report: RekeyReport,
  policy: RekeyPolicy,
  inPlace: boolean | undefined,
): string[] {
  const { changed, kept, listed, locked, plain, unused, unproved } = report.outcomes;
  const signsUnchecked =
    policy.signingKey && policy.signers.length === 0 && report.oldSigner !== report.newSigner;
  return [
    plain > 0 && `left ${count(plain, "plain key")} in the clear; --encrypt-all wraps them`,
    locked > 0 &&
      changed + kept + listed + unused === 0 &&
      "nothing changed, as -i opens none of its keys",
    listed > 0 &&
      policy.rotate &&
      `${count(listed, "key")} already listed for the new recipients, and not rotated now; that takes their key as -i`,
    unused > 0 &&
      `left out ${count(unused, "key")} that no stream uses, and that could be another archive's`,
    unproved > 0 &&
      `did not rewrap ${count(unproved, "key")}, as the archive fails before anything proves that it belongs there`,
    report.sealLeftOpen &&
      changed > 0 &&
      "its seal never closes, so anyone could have copied in another archive's key; hand the result on only if you trust its source",
    report.becamePostQuantum &&
      !policy.rotate &&
      "the data key stays the same, and old copies hold it under a classical key; --rotate makes a new one",
    report.lostPostQuantum &&
      "a classical recipient replaces a post-quantum one, so a future quantum computer could open it",
    report.restsOnCommands &&
      !policy.checkWrap &&
      inPlace &&
      "only what --wrap-command printed opens it now; make sure of that with estream verify --unwrap-command",
    signsUnchecked &&
      "signing an archive that anyone could have written; --signer KEY checks who did",
    Object.values(report.outcomes).every((amount) => amount === 0) &&
      "it has no keys, as nothing in it is encrypted",
  ].filter((warning) => typeof warning === "string");
}

export class RekeySummary implements ArchiveReports<RekeyReport> {
  private changed = 0;
  private unchanged = 0;
  private readonly failures: Failures;
  private takenOnTrust = 0;
  private copiedUnread = 0;
  private withOldVersions = 0;
  /** For each recipient, the number of archives that it can no longer open. */
  private readonly dropped = new Map<string, number>();

  constructor(
    private readonly policy: RekeyPolicy,
    private readonly options: { json?: boolean; dryRun?: boolean; inPlace?: boolean },
    private readonly context: Context,
  ) {
    this.failures = new Failures(context, options.json, { outcome: "failed" });
  }

  readonly onResult = (path: string, report: RekeyReport): void => {
    const { policy, options, context } = this;
    const label = archiveLabel(path);
    if (report.changesAnything) this.changed++;
    else this.unchanged++;
    if (report.contentUnread && report.changesAnything) this.copiedUnread++;
    if (report.oldVersionKept) this.withOldVersions++;
    if (report.outcomes.listed > 0 && !policy.rotate) this.takenOnTrust++;
    for (const name of report.dropped) this.dropped.set(name, (this.dropped.get(name) ?? 0) + 1);
    if (options.json) printAtOnce(context, jsonLine(this.record(path, report)));
    else if (options.dryRun)
      printAtOnce(context, `${label}: ${describePlan(report, policy.rotate)}`);
    for (const warning of warningsFor(report, policy, options.inPlace && !options.dryRun))
      context.reporter.warn(`${label}: ${warning}`);
  };

  readonly onFailure = (path: string, error: EstreamError): void => this.failures.add(path, error);

  /** Throws if any archive failed. */
  finish(withTally: boolean | undefined): void {
    const { changed, unchanged, failures, options } = this;
    const { reporter } = this.context;
    this.sayOnce();
    const total = changed + unchanged + failures.count;
    const outcome = `${changed} ${options.dryRun ? "to rekey" : "rekeyed"}, ${unchanged} unchanged, ${failures.count} failed`;
    const tally = `${count(total, "archive")}: ${outcome}`;
    failures.requireNone(tally);
    if (withTally && (total > 1 || reporter.onTerminal || reporter.verbose)) reporter.note(tally);
  }

  /** Notes that would otherwise be repeated for every archive. */
  private sayOnce(): void {
    const { reporter } = this.context;
    if (this.takenOnTrust > 0) {
      reporter.warn(
        `-i does not open ${count(this.takenOnTrust, "archive")} already listed for the -r keys; give one of those as -i to check the listing`,
      );
    }
    if (this.withOldVersions > 0) {
      reporter.warn(
        `the bucket keeps old versions of ${count(this.withOldVersions, "archive")}, which the old keys still open; delete those versions, or let a lifecycle rule expire them`,
      );
    }
    if (this.options.dryRun || this.options.json) return;
    if (this.copiedUnread > 0) {
      reporter.note(
        `the server copied the content of ${count(this.copiedUnread, "archive")} unread; estream verify checks it`,
      );
    }
    for (const [name, archives] of this.dropped) {
      const who = isKeyless(name) ? names([name]) : `the recipient ${names([name])}`;
      reporter.note(`dropped ${who} from ${count(archives, "archive")}`);
    }
  }

  private record(archive: string, report: RekeyReport): object {
    return {
      archive,
      ok: true,
      outcome: outcomeOf(report, this.policy.rotate),
      dryRun: this.options.dryRun ?? false,
      added: [...report.added],
      kept: [...report.kept],
      dropped: [...report.dropped],
      signer: report.newSigner ?? null,
      ...(report.contentUnread && { contentUnread: true }),
      ...(report.oldVersionKept && { oldVersionKept: true }),
    };
  }
}
