import { refuseTogether } from "../../archive/options.js";
import { recipientName } from "../../archive/read/keyring.js";
import { rekeyPolicy, type ReplaceKeysOptions } from "../../archive/rekey/policy.js";
import { type RemovalOptions, Removals } from "../../archive/rekey/removals.js";
import type { KeyCounts } from "../../archive/rekey/report.js";
import type { RekeyPolicy } from "../../archive/rekey/request.js";
import { EstreamError } from "../../errors.js";
import type { Destination, Input } from "../../io/caller-streams.js";
import type { WrapCheck } from "../../keys/kinds/outside.js";
import { type KeyInputs, resolveKeys } from "../../keys/select.js";
import { isStdin, STDIN } from "../../store/file/input.js";
import { isHttp, type Location, locationName, safeLocationName } from "../../store/location.js";
import { PartMemory } from "../../store/s3/part-memory.js";
import type { ObjectOptions } from "../../store/store.js";
import { callerStream, checkVersionId } from "../../store/stores.js";
import { eachArchive, type StoreOptions } from "../each-archive.js";
import { areSeveral, locationsOf } from "../find-archives.js";
import { Job, type JobOptions, type VersionOptions } from "../job.js";
import { rekeyArchive } from "./rekey-archive.js";
import { type RekeyResult, RekeySummary } from "./summary.js";

const SHARED_PART_MEMORY = 64 << 20;

export interface RekeyOptions
  extends
    Omit<ReplaceKeysOptions, "to" | "end">,
    RemovalOptions,
    ObjectOptions,
    VersionOptions,
    JobOptions,
    StoreOptions<RekeyResult> {
  /** The new recipients. With neither `add` nor `remove`, they replace all the present ones. */
  recipients?: KeyInputs;
  /** Replace each archive. With neither this nor `dryRun`, there is one archive, and it goes to `output`. */
  inPlace?: boolean;
  dryRun?: boolean;
  output?: string | URL;
  /** Let `output` replace a file that is not an archive. */
  force?: boolean;
  maxUploadSize?: number;
}

/** What only the command line adds. */
export interface RekeyHooks {
  checkWrap?: WrapCheck;
  /** The new passphrase came from the file or variable that also supplies the old one. */
  passphraseServesBoth?: boolean;
  /** Gets each result of a dry run as a sentence too. */
  onPlan?: (archive: string, plan: string) => void;
}

/** Throws unless the options say where these archives can go. Gives whether each gets its own report. */
export function checkRekeyPlaces(
  locations: Location[],
  { inPlace, dryRun }: Pick<RekeyOptions, "inPlace" | "dryRun">,
): boolean {
  if (inPlace && locations.some((one) => typeof one === "string" && isStdin(one)))
    throw new EstreamError("usage", "--in-place needs archives by name, not stdin");
  if (inPlace && locations.some(isHttp)) {
    throw new EstreamError("usage", "--in-place cannot replace what is behind an http(s) URL", {
      hint: "give -o FILE, or the object's s3:// address",
    });
  }
  if (inPlace || dryRun) return areSeveral(locations);
  if (locations.length === 1) return false;
  throw new EstreamError("usage", "several archives cannot go to one output", {
    hint: "give --in-place to replace each of them",
  });
}

/** Returns warnings for requests that are valid, but may not do what their author expects. */
function warningsAboutRequest(
  { recipients, newPassphrase, wrap = [] }: RekeyOptions,
  { mode }: RekeyPolicy,
  removals: Removals | undefined,
): string[] {
  const chained = new Set(removals?.chained.map(({ fingerprint }) => recipientName(fingerprint)));
  const successors = [resolveKeys(recipients, "encrypt"), newPassphrase ?? [], wrap].flat();
  // No archive has been read yet, so every name to be removed is still unseen.
  const removed = mode === "remove" ? removals!.unseen : [];
  const pairsNothing = removed.length > 1 && successors.length > 1;
  const renewsKeyless =
    (newPassphrase !== undefined && removed.includes("passphrase")) ||
    ([wrap].flat().length > 0 && removed.includes("command"));
  return [
    renewsKeyless &&
      removed.length > 1 &&
      "the new passphrase or wrap command also gets the archives of everyone else who is removed; to avoid that, change it in a run of its own",
    pairsNothing &&
      "--remove and -r are not paired: every new recipient gets the archives of every removed one; --replace OLD=NEW puts each key only where its predecessor was",
    chained.size > 0 &&
      `${[...chained].join(", ")} both replaces a key and is replaced, so do not run this twice on one archive: that would move the access again`,
  ].filter((warning) => typeof warning === "string");
}

/** The failure of a single archive is thrown, and that of one among several is reported first. */
export async function rekeyAll(
  locations: Location[],
  options: RekeyOptions & RekeyHooks,
  job: Job,
): Promise<RekeyResult[]> {
  const { inPlace, dryRun, output, match, unwrapAny, wrap, newPassphrase, versionId } = options;
  const several = checkRekeyPlaces(locations, options);
  refuseTogether({ inPlace, output });
  // An old version must not take the current one's place unasked.
  refuseTogether({ inPlace, versionId });
  checkVersionId(locations, versionId);
  if (!inPlace && !dryRun && output === undefined)
    throw new EstreamError("usage", "rekey needs inPlace, dryRun or an output");
  const removals = await Removals.load(options);
  const to = options.recipients ?? [];
  const policy = rekeyPolicy({ ...options, to }, job.keyring(options), removals);
  const summary = new RekeySummary(policy, removals, options, job);
  for (const warning of warningsAboutRequest(options, policy, removals)) job.warn(warning);
  let failures: EstreamError[] = [];
  if (several) {
    const run = { ...options, memory: new PartMemory(SHARED_PART_MEMORY) };
    failures = await eachArchive(locations, job, {
      match,
      warns: policy.removes,
      // A command may ask for a PIN, and its runs are counted for each archive. A new passphrase takes 256 MiB.
      oneByOne: (unwrapAny ?? wrap ?? newPassphrase) !== undefined,
      run: ({ location }, part) => rekeyArchive(location, policy, run, part),
      onDone: ({ report, caveats }, archive) => summary.add(archive, report, caveats),
      onFailure: (failure) => options.onResult?.(Object.assign(failure, { outcome: "failed" })),
    });
  } else {
    const [only] = locations;
    job.working(only === STDIN ? "stdin" : safeLocationName(only));
    const { report, caveats } = await rekeyArchive(only, policy, options, job);
    summary.add(locationName(only), report, caveats);
  }
  return summary.finish(failures);
}

/**
 * Changes who can open archives: one, a list, or all that are in a folder or below a prefix. It rejects if
 * any of them fails, once it has done the others.
 */
export function rekey(
  archives: string | URL | readonly (string | URL)[],
  options: RekeyOptions,
): Promise<RekeyResult[]> {
  return Job.run(options, { type: "RekeyOptions" }, (job) =>
    rekeyAll(locationsOf(archives), options, job),
  );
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
      return (await rekeyArchive(callerStream(input), policy, run, job)).report.counts;
    },
  );
}
