import { rekeyPolicy, type ReplaceKeysOptions } from "../../archive/rekey/policy.js";
import { EstreamError } from "../../errors.js";
import { JobControl } from "../../io/job-control.js";
import { Job } from "../../jobs/job.js";
import { readLists } from "../../jobs/path-list.js";
import { rekeyEach, rekeysSeveral } from "../../jobs/rekey.js";
import { isStdout } from "../../store/file/file-store.js";
import { isStdin, STDIN } from "../../store/file/input.js";
import { isHttp, parseLocation, safeLocationName } from "../../store/location.js";
import { type CommandSpec, type Context, jobOptions } from "../command.js";
import { RekeySummary } from "../display/rekey-summary.js";
import { KeyFiles } from "../keys/key-files.js";
import {
  namedRecipients,
  type NamingFlags,
  type ReadingKeyFlags,
  readingKeys,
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

async function keyOptions(flags: Flags, context: Context): Promise<ReplaceKeysOptions> {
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
  return {
    ...flags,
    ...keys,
    signer: keys.signer,
    passphrase: keys.passphrase,
    to,
    newPassphrase,
    wrap,
    sign,
  };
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
  const locations = (context.inputs = (await archivePaths(operands, flags)).map(parseLocation));
  const several = rekeysSeveral(locations, { inPlace, dryRun });
  if (!several)
    context.failureFields = { archive: safeLocationName(locations[0]), outcome: "failed" };
  const keys = await keyOptions(flags, context);
  const summary = await Job.run(jobOptions(context, "rekeying"), {}, async (job) => {
    const policy = rekeyPolicy(keys, job.keyring(keys));
    // --in-place replaces the only copy, so first check that the new wrapped key can be opened.
    if (inPlace && !force) {
      policy.checkWrap = context.unwrapCommand?.checker(
        "nothing else would open the archive; if another command opens this wrap, give --force",
      );
    }
    const output = inPlace || dryRun ? undefined : parseLocation(archiveOutput(flags.output));
    const how = { inPlace, dryRun, force, maxUploadSize, output, oneByOne: needsOneByOne(flags) };
    const reports = new RekeySummary(policy, flags, context);
    await rekeyEach(locations, policy, how, reports, job);
    return reports;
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
