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

const INPUT_ROLE = "the input; --in-place replaces that";

/** With neither `inPlace` nor `dryRun`, there is one archive, and it goes to `output`. */
interface RekeyRun extends WriteOptions {
  output?: Location | Destination;
  inPlace?: boolean;
}

/** Ends a pass that has only to find out whether there is anything to write. */
class FoundChange extends Error {}

/** Undefined if the archive has to stream through. */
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
 * With `rotate`, an archive that lists a removed key gets new data keys for all of its streams, and any
 * other is left alone. A pass with the policy returned here finds out which of the two an archive is.
 */
function withoutRotating(policy: RekeyPolicy): RekeyPolicy {
  if (!rotatesOnlyChanged(policy)) return policy;
  return { ...policy, rotate: false, signingKey: undefined, dropSignature: false };
}

/** The report of an archive that is to stay as it is. For any other, it reads up to the first change. */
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

/** The archive may be the only copy, so all of it is checked before it goes. */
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

export const rekeyArchive: typeof rekeyOne = (input, policy, run, job) =>
  rekeyOne(input, policy, run, job).catch((error: unknown) => {
    if (!(error instanceof EstreamError) || error.code !== "writer-error") throw error;
    const hint = `--pass-errors${policy.rotate ? ", without --rotate," : ""} rekeys it and keeps the error`;
    throw reword(error, error.message, { hint });
  });
