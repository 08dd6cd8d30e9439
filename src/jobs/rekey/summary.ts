// Builds the results, warnings and notes that `rekey` reports for each archive and for the run as a
// whole.
import { recipientName } from "../../archive/read/keyring.js";
import type { Removals } from "../../archive/rekey/removals.js";
import type { RekeyReport } from "../../archive/rekey/report.js";
import type { RekeyPolicy } from "../../archive/rekey/request.js";
import type { EstreamError } from "../../errors.js";
import { PASSPHRASE_KIND, traitsOf } from "../../keys/kinds/traits.js";
import { archiveLabel } from "../../store/location.js";
import type { Caveats } from "../../store/store.js";
import { EMPTY } from "../../text/bytes.js";
import { count } from "../../text/messages.js";
import { requireNoFailure } from "../each-archive.js";
import type { Job } from "../job.js";
import { AccessTally } from "./access-tally.js";

type Outcome =
  "rewrapped" | "rotated" | "partial" | "locked" | "plain" | "pruned" | "signature" | "unchanged";

/** The result of rekeying one archive. `estream rekey --json` prints it as one line. */
export interface RekeyResult extends Caveats {
  archive: string;
  ok: true;
  outcome: Outcome;
  dryRun: boolean;
  /**
   * `added` has the fingerprints of the recipients that gain a data key. `kept` has the recipients
   * that keep one, and `dropped` has the recipients that lose all access.
   */
  added: string[];
  kept: string[];
  dropped: string[];
  signer: string | null;
  /**
   * The fingerprint of the previous signer, or null if the archive was unsigned. This field is
   * present only if the signer changes.
   */
  previousSigner?: string | null;
  /**
   * Present if only the archive's index and keys were checked, and the content of its streams was
   * not read.
   */
  contentUnread?: true;
}

const ANY_PASSPHRASE_WRAP = { kind: PASSPHRASE_KIND, publicKey: EMPTY, wrapped: EMPTY };

const CAVEATS: Record<keyof Caveats, (archives: string) => string> = {
  oldVersionKept: (archives) =>
    `the bucket keeps old versions of ${archives}, which the old keys still open; delete those versions, or let a lifecycle rule expire them`,
  oldVersionLocked: (archives) =>
    `an object lock keeps the old version of ${archives} from being deleted`,
  lockMayBeLost: (archives) =>
    `you may not read the object lock of ${archives}, so the new version lacks any retention or legal hold that the old one has; keeping those needs the permissions s3:GetObjectRetention and s3:GetObjectLegalHold`,
};

function outcomeOf(report: RekeyReport, rotate: boolean | undefined): Outcome {
  const { changed, plain, unused } = report.outcomes;
  if (changed > 0) {
    return report.unopened + plain > 0 ? "partial" : rotate ? "rotated" : "rewrapped";
  }
  if (report.unopened > 0) return "locked";
  if (unused > 0 || report.losing.size > 0) return "pruned";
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
        ? `would sign as ${names([report.newSigner])}${report.oldSigner ? ` in place of ${names([report.oldSigner])}` : ""}`
        : "would drop the signature"),
    !report.changesAnything && "nothing to change",
    report.added.size > 0 && `adding ${names(report.added)}`,
    report.dropped.length > 0 && `dropping ${names(report.dropped)}`,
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
  const { oldSigner, newSigner } = report;
  const signsAnew = newSigner !== undefined && newSigner !== oldSigner;
  return [
    plain > 0 &&
      `left ${count(plain, "plain key")} in the clear, for anyone to read; --encrypt-all${policy.removes ? " with --add -r KEY" : ""} wraps them`,
    locked > 0 &&
      (changed + kept + listed + unused === 0
        ? "nothing changed, as -i opens none of its keys"
        : `left ${count(locked, "data key")} locked, for the same recipients as before`),
    ...[...report.losing].map(
      (name) =>
        !report.dropped.includes(name) &&
        `${recipientName(name)} loses a data key, but still opens another`,
    ),
    report.withoutSuccessor.size > 0 &&
      `nothing proves that ${names(report.withoutSuccessor)} could open it, so no new key was put in that recipient's place; to add one anyway, use --add -r KEY`,
    report.restsOnUnproved &&
      "nothing proves that its remaining recipients are real; check with estream verify -i and one of their keys",
    listed > 0 &&
      policy.rotate &&
      `${count(listed, "key")} already listed for the wanted recipients, and not rotated; to rotate, give one of those recipients' private keys as -i`,
    unused > 0 &&
      `left out ${count(unused, "key")} that no stream uses, and that could be another archive's`,
    unproved > 0 &&
      `did not rewrap ${count(unproved, "key")}, as the archive fails before anything proves that the key belongs to this archive`,
    report.sealLeftOpen &&
      changed > 0 &&
      "its seal never closes, so anyone could have copied in another archive's key; share the result only if you trust its source",
    report.becamePostQuantum &&
      !policy.rotate &&
      "the data key stays the same, and old copies hold it under a classical key; --rotate makes a new one",
    report.lostPostQuantum &&
      "a classical recipient replaces a post-quantum one, so a future quantum computer could open it",
    report.restsOnCommands &&
      !policy.checkWrap &&
      inPlace &&
      "only what --wrap-command printed opens it now; make sure of that with estream verify --unwrap-command",
    signsAnew &&
      policy.signers.length === 0 &&
      "signing an archive that anyone could have written; --signer KEY checks who wrote it",
    Object.values(report.outcomes).every((amount) => amount === 0) &&
      "it has no keys, as nothing in it is encrypted",
  ].filter((warning) => typeof warning === "string");
}

/**
 * Reports each archive's result as it is added. `finish` then prints the totals, and the warnings
 * that would otherwise be repeated for every archive.
 */
export class RekeySummary {
  private readonly results: RekeyResult[] = [];
  private readonly staying = new Set<string>();
  private readonly access = new AccessTally();
  /**
   * Maps each change of signer, written as "from X to Y", to the number of archives with that
   * change.
   */
  private readonly signerChanges = new Map<string, number>();
  private changed = 0;
  private takenOnTrust = 0;
  private copiedUnread = 0;

  constructor(
    private readonly policy: RekeyPolicy,
    private readonly removals: Removals | undefined,
    private readonly options: {
      dryRun?: boolean;
      inPlace?: boolean;
      onResult?: (result: RekeyResult) => void;
      onPlan?: (archive: string, plan: string) => void;
    },
    private readonly job: Job,
  ) {}

  add(archive: string, report: RekeyReport, caveats: Caveats | undefined): void {
    const { policy, job } = this;
    const { dryRun = false, inPlace, onResult, onPlan } = this.options;
    if (report.changesAnything) this.changed++;
    if (report.contentUnread && report.changesAnything && !dryRun) this.copiedUnread++;
    if (report.outcomes.listed > 0 && !policy.rotate) this.takenOnTrust++;
    for (const name of report.staying) this.staying.add(name);
    this.access.add(report);
    const { oldSigner, newSigner } = report;
    if (oldSigner !== newSigner) {
      const [from, to] = [oldSigner, newSigner].map((one) => (one ? recipientName(one) : "nobody"));
      const change = `from ${from} to ${to}`;
      this.signerChanges.set(change, (this.signerChanges.get(change) ?? 0) + 1);
    }
    const result: RekeyResult = {
      archive,
      ok: true,
      outcome: outcomeOf(report, policy.rotate),
      dryRun,
      added: [...report.added],
      kept: [...report.kept],
      dropped: report.dropped,
      signer: newSigner ?? null,
      ...(oldSigner !== newSigner && { previousSigner: oldSigner ?? null }),
      ...(report.contentUnread && { contentUnread: true }),
      ...caveats,
    };
    this.results.push(result);
    onResult?.(result);
    if (dryRun) onPlan?.(archive, describePlan(report, policy.rotate));
    for (const warning of warningsFor(report, policy, inPlace && !dryRun))
      job.warn(`${archiveLabel(archive)}: ${warning}`);
  }

  /**
   * Prints the warnings and totals for the whole run, and returns the results. Throws if any
   * archive failed.
   */
  finish(failures: EstreamError[]): RekeyResult[] {
    const { job, results, changed, takenOnTrust, copiedUnread } = this;
    if (takenOnTrust > 0) {
      job.warn(
        `-i does not open ${count(takenOnTrust, "archive")} already listed for the -r keys; give one of their private keys as -i to check that it really has access`,
      );
    }
    for (const [caveat, sentence] of Object.entries(CAVEATS)) {
      const { length } = results.filter((result) => caveat in result);
      if (length > 0) job.warn(sentence(count(length, "archive")));
    }
    for (const name of failures.length === 0 ? (this.removals?.unseen ?? []) : [])
      job.warn(
        `no archive lists ${recipientName(name)}: either it was removed before, or it is the wrong key`,
      );
    const passphraseStays = results.filter(({ kept }) => kept.includes(PASSPHRASE_KIND)).length;
    if (passphraseStays > 0 && this.policy.remove?.has(ANY_PASSPHRASE_WRAP))
      job.warn(
        `the new passphrase already opened ${count(passphraseStays, "archive")}, and still does: either this was run before, or it is the old passphrase`,
      );
    if (copiedUnread > 0)
      job.note(
        `the server copied the content of ${count(copiedUnread, "archive")} unread; estream verify checks it`,
      );
    const accessLines = changed > 0 || this.options.dryRun ? this.access.lines() : [];
    for (const line of accessLines) job.note(line);
    if (accessLines.length > 0 && failures.length > 0)
      job.note(
        `these counts leave out ${count(failures.length, "archive")} that failed, where access stays as it was`,
      );
    for (const [change, archives] of this.signerChanges)
      job.note(`the signer of ${count(archives, "archive")} changes ${change}`);
    this.warnOfWiderAccess();
    const total = results.length + failures.length;
    const done = `${changed} ${this.options.dryRun ? "to rekey" : "rekeyed"}, ${results.length - changed} unchanged`;
    const tally = `${count(total, "archive")}: ${done}, ${failures.length} failed`;
    requireNoFailure(failures, tally);
    if (total > 1 || (this.options.inPlace && job.host?.isChatty)) job.note(tally);
    return results;
  }

  /**
   * Warns if a recipient gains access to more data than the user may have intended. That can happen
   * when -r is used alone or with --remove, because every -r key then gets every data key that is
   * rewrapped.
   */
  private warnOfWiderAccess(): void {
    const { job, results, staying } = this;
    const { mode } = this.policy;
    if (mode === "add" || mode === "exact") return;
    const [added, kept, dropped] = (["added", "kept", "dropped"] as const).map(
      (list) => new Set(results.flatMap((result) => result[list])),
    );
    const advice =
      mode === "remove"
        ? "every new recipient takes the removed key's place in every archive"
        : "to avoid widening anyone's access, use --remove KEY or --replace OLD=NEW";
    const widened = [...added].filter(
      (name) => staying.has(name) && (traitsOf(name).hasPublicKey || mode === "remove"),
    );
    const mayWiden = dropped.size > 1 || [...kept].some((name) => added.has(name));
    if (widened.length > 0) job.warn(`this widens the access of ${names(widened)}; ${advice}`);
    else if (mode === "set" && added.size > 0 && mayWiden)
      job.note(`every -r key gets every data key; ${advice}`);
  }
}
