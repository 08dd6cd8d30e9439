// The `pack` command, which turns its flags into options for the library's `pack`.
import type { KeyObject } from "node:crypto";
import { fstatSync } from "node:fs";
import { dirname, extname } from "node:path";
import { signingKeyFrom } from "../../archive/write/writer.js";
import { CHECKSUM_NAMES } from "../../codec/checksums.js";
import { EstreamError } from "../../errors.js";
import type { PathGroup } from "../../jobs/pack/inputs.js";
import type { KeyRuleOptions } from "../../jobs/pack/key-rules.js";
import { pack, type PackOptions } from "../../jobs/pack/pack.js";
import { isStdout } from "../../store/file/file-store.js";
import { STDIN } from "../../store/file/input.js";
import { parseLocation } from "../../store/location.js";
import { sameFile, statIfVisible } from "../../system/paths.js";
import { isTerminal } from "../../system/terminal.js";
import { count, quote } from "../../text/messages.js";
import { resolveInput } from "../../tree/read/walk.js";
import { type CommandSpec, type Context, flagsFor, jobOptions, printResult } from "../command.js";
import { formatSize } from "../display/listing.js";
import { KeyFiles } from "../keys/key-files.js";
import { namedRecipients, type NamingFlags } from "../keys/key-flags.js";
import {
  archiveOutput,
  EXCLUDES,
  section,
  OBJECT_OUTPUT,
  OUTPUT,
  PASSPHRASE,
  PASSPHRASE_FILE,
  PATH_LISTS,
  RECIPIENTS,
  REPORTS,
  UNWRAP_COMMAND,
  wholeNumber,
  WRAP_COMMAND,
} from "../options.js";

interface RecipientFlags extends NamingFlags {
  recipientFor?: string[];
  plainKey?: boolean;
  /** This is false if --no-encrypt was given, and true otherwise. */
  encrypt: boolean;
}

function split(flag: string, form: string, pattern: RegExp, assignment: string): [string, string] {
  const match = pattern.exec(assignment);
  if (match) return [match[1], match[2]];
  throw new EstreamError("usage", `${flag} takes ${form}, not ${quote(assignment)}`);
}

function labelFlags(assignments: string[] = []): Map<string, string> {
  return new Map(assignments.map((text) => split("--meta", "KEY=VALUE", /^([^=]+)=(.*)$/s, text)));
}

function commandFlags(assignments: string[] = []): Map<string, string> {
  const commands = new Map<string, string>();
  for (const assignment of assignments) {
    const [name, command] = split("--command", "NAME=CMD", /^([^=]+)=(.+)$/s, assignment);
    if (commands.has(name))
      throw new EstreamError("usage", `two commands are named ${quote(name)}`);
    commands.set(name, command);
  }
  return commands;
}

async function recipientFlags(
  flags: RecipientFlags,
  keyFiles: KeyFiles,
  context: Context,
): Promise<KeyRuleOptions> {
  const { plainKey, encrypt } = flags;
  const wanted = encrypt && !plainKey;
  const choose = (): Promise<Buffer> => keyFiles.passphrases.choose("the new archive");
  const named = wanted ? await namedRecipients(flags, keyFiles, context, choose) : undefined;
  if (wanted && !named) {
    throw new EstreamError("usage", "pack needs to know whom the archive is for", {
      hint: "give -r KEY.pub (estream keygen makes one) or -p for a passphrase, or else --plain-key or --no-encrypt",
    });
  }
  const recipientFor = new Map<string, KeyObject[]>();
  for (const assignment of flags.recipientFor ?? []) {
    const [glob, file] = split("--recipient-for", "GLOB=FILE", /^(.+)=([^=]+)$/s, assignment);
    recipientFor.set(glob, [
      ...(recipientFor.get(glob) ?? []),
      ...(await keyFiles.load([file], "encrypt")),
    ]);
  }
  return { ...named, plainKey, encrypt, recipientFor };
}

/**
 * Returns stdin as the input, for a command line that names no path. Throws if that is probably a
 * mistake. For example, under cron or CI stdin is /dev/null, and packing it would silently make an
 * empty backup.
 */
function stdinAsInput(directory: string | undefined): string[] {
  const isNull = sameFile(statIfVisible("/dev/null"), fstatSync(0, { bigint: true }));
  const reason = isTerminal(0)
    ? "stdin is a terminal"
    : directory !== undefined
      ? "-C only says where paths start"
      : isNull && "stdin is /dev/null";
  if (!reason) return [STDIN];
  throw new EstreamError("usage", `there is nothing to pack: no path was given, and ${reason}`, {
    hint: "name files or folders (. for all of this one), or pipe data in",
  });
}

/**
 * Returns a warning for each path to pack that looks as if it was meant as a recipient. The shell
 * expands `-r keys/*.pub` so that only the first key is a recipient, and the others become files to
 * pack.
 */
function strayKeyWarnings(operands: string[], recipients: string[]): string[] {
  const isLike = (path: string, key: string): boolean =>
    `${path}.pub` === key ||
    (extname(key) !== "" && extname(path) === extname(key) && dirname(path) === dirname(key));
  return operands
    .filter((path) => !recipients.includes(path) && recipients.some((key) => isLike(path, key)))
    .map((path) => `${quote(path)} is packed as a file; each recipient takes a -r of its own`);
}

/**
 * Assigns the paths and -T lists to their folders when -C is given several times. As in tar, each
 * -C applies to the arguments after it, and a relative -C is resolved against the previous one.
 */
function pathGroups(operands: string[], flags: Flags, order: string[]): PathGroup[] {
  const [paths, lists, folders] = [operands, flags.filesFrom, flags.directory].map((all = []) =>
    all.values(),
  );
  const groups: PathGroup[] = [];
  let directory: string | undefined;
  for (const name of order) {
    if (name === "directory") directory = resolveInput(folders.next().value!, directory);
    else if (name === "files-from") groups.push({ directory, filesFrom: lists.next().value });
    else if (name === "") groups.push({ directory, paths: paths.next().value });
  }
  if (groups.at(-1)?.directory === directory) return groups;
  throw new EstreamError("usage", "no path follows the last -C", {
    hint: "each of several -C applies to the paths after it",
  });
}

type PassedOn = Omit<PackOptions, keyof RecipientFlags | "meta" | "command" | "sign" | "directory">;

interface Flags extends PassedOn, RecipientFlags {
  output?: string;
  json?: boolean;
  directory?: string[];
  filesFrom?: string[];
  meta?: string[];
  command?: string[];
  sign?: string;
  passphraseFile?: string;
}

async function run(operands: string[], flags: Flags, context: Context): Promise<void> {
  if (flags.json && isStdout(flags.output))
    throw new EstreamError("usage", "stdout cannot carry both the archive and --json", {
      hint: "give -o FILE",
    });
  const [meta, command] = [labelFlags(flags.meta), commandFlags(flags.command)];
  const named = operands.length > 0 || flags.filesFrom !== undefined || command.size > 0;
  const lists = [flags.filesFrom ?? [], flags.excludeFrom ?? []].flat();
  context.inputs = [...(named ? operands : [STDIN]), ...lists];
  const groups =
    flags.directory?.[1] === undefined ? undefined : pathGroups(operands, flags, context.order!());
  const keyFiles = new KeyFiles(context, flags.passphraseFile);
  const recipients = await recipientFlags(flags, keyFiles, context);
  const sign =
    flags.sign === undefined
      ? undefined
      : signingKeyFrom(await keyFiles.load([flags.sign], "sign"));
  const paths = named ? operands : stdinAsInput(flags.directory?.[0]);
  for (const warning of strayKeyWarnings(operands, flags.recipient ?? []))
    context.reporter.warn(warning);

  const result = await pack(groups ?? paths, parseLocation(archiveOutput(flags.output)), {
    ...flagsFor("PackOptions", flags),
    directory: groups ? undefined : flags.directory?.[0],
    filesFrom: groups ? undefined : flags.filesFrom,
    // The raw values of these two flags must not reach the job. `recipients`, which is spread next,
    // supplies them in the form that the job takes.
    passphrase: undefined,
    recipientFor: undefined,
    ...recipients,
    ...jobOptions(context, "packing"),
    meta,
    command,
    sign,
  });
  context.reporter.summary(
    `packed ${count(result.files, "file")} into ${formatSize(result.size)}`,
    !flags.json,
  );
  printResult(context, flags.json, result);
}

export const packCommand: CommandSpec<Flags> = {
  name: "pack",
  summary: "put files, folders or stdin into an archive",
  description:
    "Pack files, folders and pipes into one encrypted, sealed archive. Names, sizes, modes and times can be read without a key, unless --hide-names is given. GLOBs follow gitignore's rules.",
  arguments: [{ syntax: "[path...]", help: "what to pack; stdin if missing or -" }],
  options: [
    ...section(
      "Keys",
      RECIPIENTS,
      PASSPHRASE,
      {
        flags: "--sign <file>",
        help: "sign with this Ed25519 or RSA private key",
        conflicts: ["seal"],
      },
      PASSPHRASE_FILE,
      WRAP_COMMAND,
      { ...UNWRAP_COMMAND, help: "check that this opens what --wrap-command prints" },
      {
        flags: "--recipient-for <glob=file>",
        help: "encrypt what matches for this key instead; repeatable",
        repeatable: true,
      },
      {
        flags: "--clear <glob>",
        help: "do not encrypt what matches; repeatable",
        repeatable: true,
      },
      {
        flags: "--plain-key",
        help: "encrypt, but store the key in the clear for a later rekey",
        conflicts: ["recipient", "passphrase", "wrapCommand", "unwrapCommand", "encrypt"],
      },
      {
        flags: "--no-encrypt",
        help: "store readable data",
        conflicts: ["recipient", "passphrase", "wrapCommand", "unwrapCommand", "hideNames"],
      },
    ),
    ...section(
      "Input",
      {
        flags: "-C, --directory <dir>",
        help: "find the paths in this folder; of several, each applies to the paths after it",
        repeatable: true,
      },
      EXCLUDES,
      {
        flags: "--command <name=cmd>",
        help: "store a shell command's output, and fail if it does; repeatable",
        repeatable: true,
      },
      { flags: "--name <name>", help: "the name for stdin or a pipe; default stdin" },
      PATH_LISTS,
      {
        flags: "--no-recursion",
        help: "pack folders without their contents, as for a list from find",
      },
      { flags: "-L, --dereference", help: "store what symlinks point to" },
      { flags: "--keep-going", help: "go on past files that change or cannot be read, and exit 6" },
    ),
    ...section(
      "Output",
      OUTPUT,
      OBJECT_OUTPUT,
      REPORTS,
      {
        flags: "-z, --compress",
        help: "compress with MinLZ, which madmin-go reads from v4.10.1 on",
      },
      {
        flags: "--zstd",
        help: "compress with zstd: about a third smaller, but madmin-go cannot read it",
        conflicts: ["compress"],
      },
      {
        flags: "--solid",
        help: "compress small files together with zstd, and hide their names and sizes; not for madmin-go",
        conflicts: ["compress"],
      },
      { flags: "--level <n>", help: "zstd's level, from 1 to 22; default 3", parse: wholeNumber },
      { flags: "--mtime <time>", help: "store this time for everything: ISO 8601 or @SECONDS" },
      { flags: "--hide-names", help: "encrypt names, modes, times and labels too" },
      {
        flags: "--meta <key=value>",
        help: "a label for every stream; repeatable",
        repeatable: true,
      },
      {
        flags: "--checksum <type>",
        help: "each stream's checksum; default xxh64",
        choices: CHECKSUM_NAMES,
      },
      { flags: "--no-index", help: "leave out the index that makes list and one file quick" },
      { flags: "--no-seal", help: "write the bare format, with names and order unprotected" },
    ),
  ],
  examples: [
    ["a folder", "estream pack dist -r backup.key.pub -o dist.estream"],
    ["for a passphrase, with no key to make", "estream pack notes -p -o notes.estream"],
    [
      "a database dump, compressed; if it fails, the old archive stays",
      "estream pack --zstd --command 'shop.sql=pg_dump shop' -r backup.key.pub -o shop.estream",
    ],
    [
      "a signed bundle for two people",
      "estream pack out -r ops.pub -r qa.pub --sign ci.key -o out.estream",
    ],
  ],
  run,
};
