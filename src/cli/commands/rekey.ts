// The `rekey` command, which turns its flags into options for the rekey job.
import type { RemovalOptions } from "../../archive/rekey/removals.js";
import { EstreamError } from "../../errors.js";
import { JobControl } from "../../io/job-control.js";
import { Job } from "../../jobs/job.js";
import { readLists } from "../../jobs/path-list.js";
import {
  checkRekeyPlaces,
  rekeyAll,
  type RekeyHooks,
  type RekeyOptions,
} from "../../jobs/rekey/rekey.js";
import { PASSPHRASE_KIND } from "../../keys/kinds/traits.js";
import { isStdout } from "../../store/file/file-store.js";
import { STDIN } from "../../store/file/input.js";
import { archiveLabel, parseLocation, safeLocationName } from "../../store/location.js";
import {
  type CommandSpec,
  type Context,
  jobOptions,
  printAtOnce,
  printResult,
} from "../command.js";
import { KeyFiles } from "../keys/key-files.js";
import {
  namedRecipients,
  type NamingFlags,
  type ReadingKeyFlags,
  readingKeys,
} from "../keys/key-flags.js";
import { loadReplacement } from "../keys/replace-flag.js";
import { Passphrases } from "../keys/passphrase.js";
import {
  archiveOutput,
  ARCHIVES,
  section,
  IDENTITIES,
  MATCH,
  OBJECT_OUTPUT,
  OUTPUT,
  PASSPHRASE,
  PATH_LISTS,
  RECIPIENTS,
  SIGNER,
  VERSION_ID,
  WRAP_COMMAND,
} from "../options.js";

type PassedOn = Omit<RekeyOptions, keyof NamingFlags | "signer" | "sign" | keyof RemovalOptions>;

interface Flags extends ReadingKeyFlags, NamingFlags, PassedOn {
  newPassphraseFile?: string;
  sign?: string;
  remove?: string[];
  replace?: string[];
  onlyFor?: string[];
  output?: string;
  filesFrom?: string[];
  null?: boolean;
  json?: boolean;
}

async function archivePaths(operands: string[], flags: Flags): Promise<string[]> {
  const listed = await readLists(flags.filesFrom ?? [], new JobControl(), flags.null);
  const paths = [...new Set(operands.concat(listed))];
  if (paths.length === 0 && flags.filesFrom)
    throw new EstreamError("usage", "the -T list names no archive");
  return paths.length > 0 ? paths : [STDIN];
}

async function keyOptions(flags: Flags, context: Context): Promise<RekeyOptions & RekeyHooks> {
  const keyFiles = new KeyFiles(context, flags.passphraseFile);
  const removed = flags.remove?.map((name) => name.toLowerCase());
  keyFiles.passphrases.refusesSharing = removed?.includes(PASSPHRASE_KIND) === true;
  const keys = await readingKeys(flags, context, keyFiles);
  const { newPassphraseFile: file } = flags;
  const passphrases = file === undefined ? keyFiles.passphrases : new Passphrases(context, file);
  const { wrapCommand } = flags;
  // When keys are being removed, we ignore ESTREAM_RECIPIENT. Otherwise that key would take the
  // removed key's place without appearing on the command line.
  const removes = flags.remove ?? flags.replace ?? flags.onlyFor;
  const recipient = flags.recipient ?? (removes && []);
  const naming = { recipient, wrapCommand, passphrase: flags.passphrase || file !== undefined };
  const named = await namedRecipients(naming, keyFiles, context, () =>
    passphrases.choose("the new archive"),
  );
  if (!named && !removes && !(flags.rotate && flags.add)) {
    throw new EstreamError("usage", "rekey needs the new recipient", {
      hint: "give -r KEY.pub, -p or --wrap-command; or --replace OLD=NEW, --remove KEY or --only-for FILE",
    });
  }
  const { recipients, passphrase: newPassphrase, wrap } = named ?? {};
  const remove = flags.remove && (await keyFiles.loadNamed(flags.remove));
  const onlyFor = flags.onlyFor && (await keyFiles.loadNamed(flags.onlyFor));
  const replace = [];
  for (const pair of flags.replace ?? []) replace.push(await loadReplacement(pair, keyFiles));
  const sign = flags.sign === undefined ? undefined : await keyFiles.load([flags.sign], "sign");
  return {
    ...flags,
    ...keys,
    signer: keys.signer,
    passphrase: keys.passphrase,
    recipients,
    newPassphrase,
    wrap,
    sign,
    remove,
    replace: flags.replace && replace,
    onlyFor,
    passphraseServesBoth:
      newPassphrase !== undefined &&
      (await keyFiles.passphrases.isStored(Buffer.from(newPassphrase))),
  };
}

async function run(operands: string[], flags: Flags, context: Context): Promise<void> {
  const { inPlace, dryRun, force, json } = flags;
  const locations = (context.inputs = (await archivePaths(operands, flags)).map(parseLocation));
  const several = checkRekeyPlaces(locations, flags);
  const hasOutput = !inPlace && !dryRun;
  if (json && hasOutput && isStdout(flags.output)) {
    throw new EstreamError("usage", "stdout cannot carry both the archive and --json", {
      hint: "give -o FILE or --in-place",
    });
  }
  if (!several)
    context.failureFields = { archive: safeLocationName(locations[0]), outcome: "failed" };
  const options: RekeyOptions & RekeyHooks = {
    ...(await keyOptions(flags, context)),
    output: hasOutput ? parseLocation(archiveOutput(flags.output)) : undefined,
    onResult: (result) => printResult(context, json, result),
    onPlan: (archive, plan) => json || printAtOnce(context, `${archiveLabel(archive)}: ${plan}`),
  };
  // --in-place replaces the only copy, so first check that the new wrapped key can be opened.
  if (inPlace && !force) {
    options.checkWrap = context.unwrapCommand?.checker(
      "nothing else would open the archive; if another command opens this wrap, give --force",
    );
  }
  const reporting = { ...jobOptions(context, "rekeying"), versionId: flags.versionId };
  await Job.run(reporting, {}, (job) => rekeyAll(locations, options, job));
}

export const rekeyCommand: CommandSpec<Flags> = {
  name: "rekey",
  summary: "give an archive new recipients, or new keys",
  description:
    "Rewrap each data key that -i opens for the -r keys, and copy all else. That is fast and keeps a signature, but the data keys stay the same: whoever has an old private key and an old copy can still read the new one. After a leak use --rotate, which encrypts everything anew.",
  arguments: [ARCHIVES],
  options: [
    ...section(
      "Keys",
      IDENTITIES[0],
      RECIPIENTS,
      PASSPHRASE,
      {
        flags: "--replace <old=new>",
        help: "put the key NEW exactly where the key or fingerprint OLD was; repeatable",
        repeatable: true,
      },
      {
        flags: "--only-for <file>",
        help: "take out everyone who is not in this list of keys, and add nobody; repeatable",
        repeatable: true,
      },
      {
        flags: "--remove <file>",
        help: "take out this key or fingerprint, and keep all others; -r then goes only in its place; repeatable",
        repeatable: true,
      },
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
        help: "like -p, but read the new passphrase from this file",
      },
      WRAP_COMMAND,
    ),
    ...section("Input", MATCH, { ...VERSION_ID, conflicts: ["inPlace"] }, PATH_LISTS, {
      flags: "--pass-errors",
      help: "copy a writer's error block instead of failing on it",
    }),
    ...section(
      "Output",
      {
        flags: "--in-place",
        help: "replace each archive atomically; safe to run again",
        conflicts: ["output"],
      },
      OUTPUT,
      OBJECT_OUTPUT,
      { flags: "--dry-run", help: "check, and say what would change" },
      { flags: "--json", help: "print a line for each archive: its outcome and its recipients" },
    ),
  ],
  examples: [
    [
      "hand a copy to someone else",
      "estream rekey a.estream -i old.key -r new.key.pub -o b.estream",
    ],
    ["someone has left", "estream rekey --in-place store -i admin.key --remove alice.pub"],
    [
      "hold a store to a team's list",
      "estream rekey --in-place store -i admin.key --only-for team",
    ],
    [
      "a new key for every archive in a bucket, with little more than the keys moved",
      "estream rekey --in-place s3://backups/ -i old.key --replace old.key=new.key.pub",
    ],
    [
      "after a key has leaked",
      "estream rekey --in-place --rotate a.estream -i old.key --replace old.key=new.key.pub",
    ],
  ],
  run,
};
