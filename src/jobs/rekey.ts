import type { RekeyPolicy } from "../archive/rekey/key-plan.js";
import { rekeyPolicy, type ReplaceKeysOptions } from "../archive/rekey/policy.js";
import type { KeyCounts, RekeyReport } from "../archive/rekey/report.js";
import { rewrapHead } from "../archive/rekey/rewrap-head.js";
import { rekeyPass } from "../archive/rekey/rewrap.js";
import { EstreamError } from "../errors.js";
import type { Destination, Input } from "../io/caller-streams.js";
import { SeekableSource, type Stored } from "../io/source.js";
import { STDIN } from "../store/file/input.js";
import { isS3, type Location, locationName, safeLocationName } from "../store/location.js";
import { PartMemory } from "../store/s3/part-sink.js";
import type { Replaceable, WriteOptions } from "../store/store.js";
import { callerStream, type Place } from "../store/stores.js";
import { quote } from "../text/messages.js";
import { type ArchiveReports, areSeveral, eachArchive } from "./each-archive.js";
import { Job, type JobOptions } from "./job.js";

const INPUT_ROLE = "the input; --in-place replaces that";
const SHARED_PART_MEMORY = 64 << 20;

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

/** The report of an archive that is to stay as it is. For any other, it reads up to the first change. */
async function reportIfUnchanged(
  stored: Stored,
  policy: RekeyPolicy,
): Promise<RekeyReport | undefined> {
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
  const unchanged = !dryRun && archive.stored && (await reportIfUnchanged(archive.stored, policy));
  if (unchanged) return unchanged;
  const target = dryRun ? undefined : await job.writeTo(archive.replacement());
  const report = await rekeyPass(archive.source, policy, {
    output: target?.output,
    checksContent: true,
  });
  if (report.changesAnything) await target?.commit();
  return report;
}

async function rekeyArchive(
  input: Place,
  policy: RekeyPolicy,
  run: RekeyRun,
  job: Job,
): Promise<RekeyReport> {
  if (run.inPlace) {
    const archive = await job.openToReplace(input, run);
    const report =
      (await replaceHead(archive, policy, run, job)) ??
      (await replaceWhole(archive, policy, run, job));
    report.oldVersionKept = archive.keepsOldVersion ?? false;
    return report;
  }
  const { source, size, id } = await job.open(input);
  if (run.dryRun) return rekeyPass(source, policy, { checksContent: true });
  const { output } = run;
  if (id) job.guarded.push({ id, role: INPUT_ROLE });
  if (isS3(input) && isS3(output) && input.href === output.href) {
    const message = `will not write to ${quote(locationName(output))}: it is ${INPUT_ROLE}`;
    throw new EstreamError("unsafe-path", message);
  }
  const target = await job.create(output!, run);
  if (size !== undefined) target.expect?.(size);
  const report = await rekeyPass(source, policy, { output: target.output, checksContent: false });
  await target.commit();
  return report;
}

export function rekeysSeveral(locations: Location[], { inPlace, dryRun }: RekeyRun): boolean {
  return Boolean(inPlace || dryRun) && areSeveral(locations);
}

/** The failure of a single archive is thrown, and that of one among several is reported. */
export async function rekeyEach(
  locations: Location[],
  policy: RekeyPolicy,
  run: RekeyRun & { oneByOne: boolean },
  reports: ArchiveReports<RekeyReport>,
  job: Job,
): Promise<void> {
  if (rekeysSeveral(locations, run)) {
    const shared = { ...run, memory: new PartMemory(SHARED_PART_MEMORY) };
    const rekeyOne = (location: Location, part: Job): Promise<RekeyReport> =>
      rekeyArchive(location, policy, shared, part);
    return eachArchive(locations, job, { ...reports, oneByOne: run.oneByOne, run: rekeyOne });
  }
  const [only] = locations;
  job.working(only === STDIN ? "stdin" : safeLocationName(only));
  reports.onResult(locationName(only), await rekeyArchive(only, policy, run, job));
}

/**
 * Copies an archive with its data keys wrapped for new recipients, and checks structure, checksums
 * and seal on the way. After a failure the output is an archive that readers refuse.
 */
export function replaceKeys(
  input: Input,
  output: Destination,
  options: ReplaceKeysOptions,
): Promise<KeyCounts> {
  return Job.run(
    options as JobOptions,
    { type: "ReplaceKeysOptions", input, output },
    async (job) => {
      const policy = rekeyPolicy(options, job.keyring(options));
      const run = { output: callerStream(output), end: options.end };
      return (await rekeyArchive(callerStream(input), policy, run, job)).counts;
    },
  );
}
