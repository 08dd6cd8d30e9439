// The library's `rekey` and `replaceKeys` functions, which change who can decrypt archives.
import { refuseTogether } from "../../archive/options.js";
import { recipientName } from "../../archive/read/keyring.js";
import { rekeyPolicy, type ReplaceKeysOptions } from "../../archive/rekey/policy.js";
import { type RemovalOptions, Removals } from "../../archive/rekey/removals.js";
import type { KeyCounts } from "../../archive/rekey/report.js";
import type { RekeyPolicy } from "../../archive/rekey/request.js";
import { EstreamError } from "../../errors.js";
import type { Destination, Input } from "../../io/caller-streams.js";
import type { WrapCheck } from "../../keys/kinds/outside.js";
import { COMMAND_KIND, PASSPHRASE_KIND } from "../../keys/kinds/traits.js";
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
  /**
   * The new recipients. By default they replace all present recipients. With `add` they join them,
   * and with `remove` they take the place of the removed ones.
   */
  recipients?: KeyInputs;
  /**
   * Replace each archive with its rekeyed version. If neither this nor `dryRun` is set, only one
   * archive may be given, and the result is written to `output`.
   */
  inPlace?: boolean;
  dryRun?: boolean;
  output?: string | URL;
  /** Let `output` replace a file that is not an archive. */
  force?: boolean;
  maxUploadSize?: number;
}

/** The extra rekey options that only the command line passes. */
export interface RekeyHooks {
  checkWrap?: WrapCheck;
  /**
   * True if the new passphrase came from the same file or variable that supplies the old
   * passphrase.
   */
  passphraseServesBoth?: boolean;
  /** Called in a dry run with a description, in words, of what would change in each archive. */
  onPlan?: (archive: string, plan: string) => void;
}

/**
 * Throws a usage error if the archives cannot be written as the options ask, such as stdin in
 * place, or several archives to one output. Returns true if the locations stand for several
 * archives.
 */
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
  // `unseen` lists the names to remove that no archive has matched yet. No archive has been read at
  // this point, so it lists all of them.
  const removed = mode === "remove" ? removals!.unseen : [];
  const pairsNothing = removed.length > 1 && successors.length > 1;
  const renewsKeyless =
    (newPassphrase !== undefined && removed.includes(PASSPHRASE_KIND)) ||
    ([wrap].flat().length > 0 && removed.includes(COMMAND_KIND));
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

/**
 * Rekeys every archive at `locations`, and returns their results. With a single archive, its error
 * is thrown directly. With several, each failure is reported, the other archives are still rekeyed,
 * and one summarizing error is thrown at the end.
 */
export async function rekeyAll(
  locations: Location[],
  options: RekeyOptions & RekeyHooks,
  job: Job,
): Promise<RekeyResult[]> {
  const { inPlace, dryRun, output, match, unwrapAny, wrap, newPassphrase, versionId } = options;
  const several = checkRekeyPlaces(locations, options);
  refuseTogether({ inPlace, output });
  // With both options, an old version would replace the current version of the object, which the
  // user may not expect.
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
      // We take one archive at a time if a key command is used, because it may ask for a PIN and
      // its runs are counted per archive. We do the same for a new passphrase, because each scrypt
      // run needs 256 MiB.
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
 * Changes who can open one archive, a list of archives, or all archives in a folder or below a
 * prefix. Returns a result for each archive. If any archive fails, the others are still processed,
 * and the call then rejects.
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
 * Copies an archive from `input` to `output` with its data keys encrypted for new recipients, and
 * checks its structure, checksums and seal while copying. If the call fails, the partial output is
 * an archive that readers refuse.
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
