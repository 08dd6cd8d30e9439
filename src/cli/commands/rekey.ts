import type { RekeyPolicy } from "../../archive/rekey/key-plan.js";
import { rekeyPolicy, type ReplaceKeysOptions } from "../../archive/rekey/replace-keys.js";
import type { RekeyReport } from "../../archive/rekey/report.js";
import { EstreamError } from "../../errors.js";
import { JobControl } from "../../io/job-control.js";
import { eachArchive, shareTerminal } from "../../jobs/each-archive.js";
import { Job } from "../../jobs/job.js";
import { readLists } from "../../jobs/path-list.js";
import { rekeyArchive } from "../../jobs/rekey.js";
import { LeftoverSweeper } from "../../store/file/atomic-file.js";
import { isStdout } from "../../store/file/file-store.js";
import { isStdin, STDIN } from "../../store/file/input.js";
import { isHttp, parseLocation, safeLocationName } from "../../store/location.js";
import { PartMemory } from "../../store/s3/part-sink.js";
import {
  findArchives,
  foundArchive,
  type FoundArchive,
  isStore,
  totalSize,
} from "../../store/stores.js";
import { type CommandSpec, type Context, jobOptions } from "../command.js";
import { RekeySummary } from "../display/rekey-summary.js";
import { KeyFiles } from "../keys/key-files.js";
import {
  namedRecipients,
  type NamingFlags,
  type ReadingKeyFlags,
  readingKeys,
  withKeyHint,
} from "../keys/key-flags.js";
import { Passphrases } from "../keys/passphrase.js";
import {
  archiveOutput,
  ARCHIVES,
  group,
  IDENTITIES,
  MAX_UPLOAD_SIZE,
  OUTPUT,
  PASSPHRASE,
  PATH_LISTS,
  RECIPIENTS,
  SIGNER,
  WRAP_COMMAND,
} from "../options.js";

const SHARED_PART_MEMORY = 64 << 20;

type PassedOn = Omit<ReplaceKeysOptions, keyof NamingFlags | "to" | "signer" | "sign">;

interface Flags extends ReadingKeyFlags, NamingFlags, PassedOn {
  newPassphraseFile?: string;
  sign?: string;
  output?: string;
  force?: boolean;
  maxUploadSize?: number;
  inPlace?: boolean;
  filesFrom?: string[];
  null?: boolean;
  dryRun?: boolean;
  json?: boolean;
}

async function archivePaths(operands: string[], flags: Flags): Promise<string[]> {
  const listed = await readLists(flags.filesFrom ?? [], new JobControl(), flags.null);
  const paths = [...new Set(operands.concat(listed))];
  if (paths.length === 0 && flags.filesFrom)
    throw new EstreamError("usage", "the -T list names no archive");
  if (flags.inPlace && (paths.length === 0 || paths.some(isStdin))) {
    throw new EstreamError("usage", "--in-place needs archives by name, not stdin");
  }
  if (flags.inPlace && paths.map(parseLocation).some(isHttp)) {
    throw new EstreamError("usage", "--in-place cannot replace what is behind an http(s) URL", {
      hint: "give -o FILE, or the object's s3:// address",
    });
  }
  if (flags.inPlace || flags.dryRun) return paths.length > 0 ? paths : [STDIN];
  if (paths.length > 1) {
    throw new EstreamError("usage", "several archives cannot go to one output", {
      hint: "give --in-place to replace each of them",
    });
  }
  if (flags.json && isStdout(flags.output)) {
    throw new EstreamError("usage", "stdout cannot carry both the archive and --json", {
      hint: "give -o FILE or --in-place",
    });
  }
  return [paths[0] ?? STDIN];
}

async function loadPolicy(flags: Flags, context: Context): Promise<RekeyPolicy> {
  const keyFiles = new KeyFiles(context, flags.passphraseFile);
  const keys = await readingKeys(flags, context, keyFiles);
  const { newPassphraseFile: file } = flags;
  const passphrases = file === undefined ? keyFiles.passphrases : new Passphrases(context, file);
  const { recipient, wrapCommand } = flags;
  const naming = { recipient, wrapCommand, passphrase: flags.passphrase || file !== undefined };
  const named = await namedRecipients(naming, keyFiles, context, () =>
    passphrases.choose("the new archive"),
  );
  if (!named) {
    throw new EstreamError("usage", "rekey needs the new recipient", {
      hint: "give -r KEY.pub, -p or --wrap-command",
    });
  }
  const { recipients: to, passphrase: newPassphrase, wrap } = named;
  const sign = flags.sign === undefined ? undefined : await keyFiles.load([flags.sign], "sign");
  const policy = rekeyPolicy({
    ...flags,
    ...keys,
    signer: keys.signer,
    passphrase: keys.passphrase,
    to,
    newPassphrase,
    wrap,
    sign,
  });
  // --in-place replaces the only copy, so first check that the new wrapped key can be opened.
  if (flags.inPlace && !flags.force) {
    policy.checkWrap = context.unwrapCommand?.checker(
      "nothing else would open the archive; if another command opens this wrap, give --force",
    );
  }
  return policy;
}

/**
 * A command may ask for a PIN or a touch, and its runs are counted for each archive. A new passphrase
 * takes 256 MiB for each key.
 */
function needsOneByOne(flags: Flags): boolean {
  const { unwrapCommand, wrapCommand, passphrase, newPassphraseFile } = flags;
  return Boolean(passphrase) || (unwrapCommand ?? wrapCommand ?? newPassphraseFile) !== undefined;
}

async function run(operands: string[], flags: Flags, context: Context): Promise<void> {
  const { inPlace, dryRun, force, maxUploadSize } = flags;
  const locations = (await archivePaths(operands, flags)).map(parseLocation);
  const [first] = locations;
  const several = locations.length > 1 || ((inPlace || dryRun) && isStore(first));
  if (!several) context.failureFields = { archive: safeLocationName(first), outcome: "failed" };
  context.inputs = locations;
  const policy = await loadPolicy(flags, context);
  shareTerminal(policy.keyring);
  const summary = new RekeySummary(policy, flags, context);
  const options = {
    ...{ inPlace, dryRun, force, maxUploadSize },
    output: inPlace || dryRun ? "" : parseLocation(archiveOutput(flags.output)),
    sweeper: new LeftoverSweeper(),
    memory: several ? new PartMemory(SHARED_PART_MEMORY) : undefined,
  };
  const rekeyOne = ({ location }: FoundArchive, job: Job): Promise<RekeyReport> => {
    context.unwrapCommand?.nextArchive();
    return rekeyArchive(location, policy, options, job);
  };

  await Job.run(jobOptions(context, "rekeying"), async (job) => {
    const archives = several ? await findArchives(locations, job) : [foundArchive(first)];
    job.totalBytes = totalSize(archives, inPlace && !dryRun ? 2 : 1);
    if (!several) {
      job.working(first === STDIN ? "stdin" : safeLocationName(first));
      return summary.add(archives[0].name, await rekeyOne(archives[0], job));
    }
    await eachArchive(archives, job, {
      oneByOne: needsOneByOne(flags),
      run: rekeyOne,
      onWarning: (_, message) => job.warn(message),
      onResult: ({ name }, report) => summary.add(name, report),
      onFailure: ({ name }, error) => summary.fail(name, withKeyHint(error, context)),
      delivered: () => context.stdout.settle(),
    });
  });
  context.reporter.progress.stop();
  summary.finish(inPlace || several);
}

export const rekeyCommand: CommandSpec<Flags> = {
  name: "rekey",
  summary: "give an archive new recipients, or new keys",
  description:
    "Rewrap each data key that -i opens for the -r keys, and copy all else. That is fast and keeps a signature, but the data keys stay the same: whoever has an old private key and an old copy can still read the new one. After a leak use --rotate, which encrypts everything anew.",
  arguments: [ARCHIVES],
  options: [
    ...group(
      "Keys",
      IDENTITIES[0],
      RECIPIENTS,
      PASSPHRASE,
      { flags: "--add", help: "keep the present recipients as well" },
      { flags: "--rotate", help: "encrypt everything anew under fresh data keys" },
      SIGNER,
      {
        flags: "--sign <file>",
        help: "with --rotate: sign with this key",
        conflicts: ["dropSignature"],
      },
      { flags: "--drop-signature", help: "with --rotate: let a signed archive lose its signature" },
      { flags: "--encrypt-all", help: "wrap plain keys too" },
      { flags: "--skip-locked", help: "leave the keys that -i cannot open" },
      IDENTITIES.slice(1),
      {
        flags: "--new-passphrase-file <file>",
        help: "as -p, where the new passphrase is not the old one",
      },
      WRAP_COMMAND,
    ),
    ...group("Input", PATH_LISTS, {
      flags: "--pass-errors",
      help: "copy a writer's error block instead of failing on it",
    }),
    ...group(
      "Output",
      {
        flags: "--in-place",
        help: "replace each archive atomically; safe to run again",
        conflicts: ["output"],
      },
      OUTPUT,
      MAX_UPLOAD_SIZE,
      { flags: "--dry-run", help: "check, and say what would change" },
      { flags: "--json", help: "print a line for each archive: its outcome and its recipients" },
    ),
  ],
  examples: [
    [
      "hand a copy to someone else",
      "estream rekey a.estream -i old.key -r new.key.pub -o b.estream",
    ],
    [
      "every archive in a bucket, with little more than the keys moved",
      "estream rekey --in-place s3://backups/ -i old.key -r new.key.pub",
    ],
    [
      "after a key has leaked",
      "estream rekey --in-place --rotate a.estream -i old.key -r new.key.pub",
    ],
  ],
  run,
};
