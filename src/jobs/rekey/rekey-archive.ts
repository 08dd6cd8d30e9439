// Rekeys one archive: into an output, in place, or as a dry run.
import type { RekeyReport } from "../../archive/rekey/report.js";
import { type RekeyPolicy, rotatesOnlyChanged } from "../../archive/rekey/request.js";
import { rewrapHead } from "../../archive/rekey/rewrap-head.js";
import { rekeyPass } from "../../archive/rekey/rewrap.js";
import { EstreamError, reword } from "../../errors.js";
import type { Destination } from "../../io/caller-streams.js";
import { SeekableSource, type Stored } from "../../io/source.js";
import { archiveLabel, isS3, type Location, locationName } from "../../store/location.js";
import type { Caveats, Replaceable, WriteOptions } from "../../store/store.js";
import type { Place } from "../../store/stores.js";
import { quote } from "../../text/messages.js";
import type { Job } from "../job.js";

const INPUT_ROLE = "the input; use --in-place to replace it";

/**
 * Says where the rekeyed archive goes. If neither `inPlace` nor `dryRun` is set, it is written to
 * `output`.
 */
interface RekeyRun extends WriteOptions {
  output?: Location | Destination;
  inPlace?: boolean;
}

/**
 * Thrown to stop a read-only pass at the first change, when we only need to know whether the
 * archive changes at all.
 */
class FoundChange extends Error {}

/**
 * Tries to rekey an archive by replacing only its first part, which holds the key blocks, and
 * having the store copy the rest. Returns undefined if that is not possible, so the caller has to
 * rewrite the whole archive.
 */
async function replaceHead(
  { stored, head }: Replaceable,
  policy: RekeyPolicy,
  { dryRun }: RekeyRun,
  job: Job,
): Promise<RekeyReport | undefined> {
  const made =
    stored && head && (await rewrapHead(stored, policy, job.control, head.maxLength, dryRun));
  if (!made) return undefined;
  const { report, replacedLength } = made;
  const isDone =
    dryRun || !report.changesAnything || (await head.replace(made.head, replacedLength));
  return isDone ? report : undefined;
}

/**
 * Returns the policy for a trial pass that finds out whether an archive's recipients change. When
 * keys are removed with `rotate`, only archives whose recipients change get new data keys, so the
 * trial pass must not rotate or sign. In all other cases the policy is returned unchanged.
 */
function withoutRotating(policy: RekeyPolicy): RekeyPolicy {
  if (!rotatesOnlyChanged(policy)) return policy;
  return { ...policy, rotate: false, signingKey: undefined, dropSignature: false };
}

/**
 * Reads the archive without writing anything. Returns the report if the rekey would change nothing.
 * Otherwise returns undefined, and stops reading at the first change.
 */
async function reportIfUnchanged(
  stored: Stored,
  given: RekeyPolicy,
): Promise<RekeyReport | undefined> {
  const policy = withoutRotating(given);
  const source = new SeekableSource(stored);
  const onChange = (): never => {
    throw new FoundChange();
  };
  try {
    const report = await rekeyPass(source, policy, { checksContent: true, onChange });
    return report.changesAnything ? undefined : report;
  } catch (error) {
    if (error instanceof FoundChange) return undefined;
    throw error;
  } finally {
    source.close();
  }
}

/**
 * Rewrites the whole archive in place, unless nothing changes. The archive may be the only copy, so
 * all of its content is checked before the new version replaces it.
 */
async function replaceWhole(
  archive: Replaceable,
  policy: RekeyPolicy,
  { dryRun }: RekeyRun,
  job: Job,
): Promise<RekeyReport> {
  const unchanged = archive.stored && (await reportIfUnchanged(archive.stored, policy));
  if (unchanged) return unchanged;
  const target = dryRun ? undefined : await job.writeTo(archive.replacement());
  const report = await rekeyPass(archive.source, policy, {
    output: target?.output,
    checksContent: true,
  });
  if (report.changesAnything) await target?.commit();
  return report;
}

async function rekeyOne(
  input: Place,
  policy: RekeyPolicy,
  run: RekeyRun,
  job: Job,
): Promise<{ report: RekeyReport; caveats?: Caveats }> {
  if (run.inPlace) {
    const archive = await job.openToReplace(input, run);
    const report =
      (await replaceHead(archive, policy, run, job)) ??
      (await replaceWhole(archive, policy, run, job));
    if (run.dryRun && report.changesAnything) await archive.rehearse();
    if (!report.changesAnything && (run.storageClass ?? run.sse ?? run.sseKmsKeyId))
      job.warn(
        `${archiveLabel(input as Location)} keeps its storage class and server-side encryption, as no key changes`,
      );
    return { report, caveats: report.changesAnything ? archive.caveats : undefined };
  }
  const { source, stored, size, id } = await job.open(input);
  if (run.dryRun) {
    const unchanged = stored && (await reportIfUnchanged(stored, policy));
    return { report: unchanged ?? (await rekeyPass(source, policy, { checksContent: true })) };
  }
  const { output } = run;
  if (id) job.guarded.push({ id, role: INPUT_ROLE });
  if (isS3(input) && isS3(output) && input.href === output.href) {
    const message = `will not write to ${quote(locationName(output))}: it is ${INPUT_ROLE}`;
    throw new EstreamError("unsafe-path", message);
  }
  const target = await job.create(output!, run);
  if (size !== undefined) target.expect?.(size);
  const copying = withoutRotating(policy);
  const isCopy = copying !== policy && stored && (await reportIfUnchanged(stored, policy));
  const report = await rekeyPass(source, isCopy ? copying : policy, {
    output: target.output,
    checksContent: false,
  });
  await target.commit();
  return { report };
}

/**
 * Rekeys one archive, and returns a report of the changes. If the archive holds an error that its
 * writer recorded, the thrown error gets a hint about --pass-errors.
 */
export const rekeyArchive: typeof rekeyOne = (input, policy, run, job) =>
  rekeyOne(input, policy, run, job).catch((error: unknown) => {
    if (!(error instanceof EstreamError) || error.code !== "writer-error") throw error;
    const hint = `--pass-errors${policy.rotate ? ", without --rotate," : ""} rekeys it and keeps the error`;
    throw reword(error, error.message, { hint });
  });
