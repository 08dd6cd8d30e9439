// The options that several commands share, and the parsers of option values.
import { InvalidArgumentError } from "commander";
import { EstreamError } from "../errors.js";
import { isTerminal } from "../system/terminal.js";
import type { CommandSpec, OptionSpec } from "./command.js";

export const ARCHIVE: CommandSpec["arguments"][number] = {
  syntax: "[archive]",
  help: "a path, s3://BUCKET/KEY or an http(s) URL; stdin if missing or -",
};

export const PATTERNS: CommandSpec["arguments"][number] = {
  syntax: "[pattern...]",
  help: "only these names, folders or globs",
};

const EVERYWHERE: OptionSpec[] = [
  { flags: "-q, --quiet", help: "show no progress or summary" },
  { flags: "-v, --verbose", help: "name each stream or archive on stderr" },
];

export const RECIPIENTS: OptionSpec = {
  flags: "-r, --recipient <file>",
  help: "an RSA, age or SSH public key, or its file; repeatable; else the text in ESTREAM_RECIPIENT",
  repeatable: true,
};

export const PASSPHRASE: OptionSpec = {
  flags: "-p, --passphrase",
  help: "encrypt for a passphrase",
};

export const WRAP_COMMAND: OptionSpec = {
  flags: "--wrap-command <command>",
  help: "for a KMS or token: reads the 32-byte data key on stdin, and prints it encrypted; repeatable",
  repeatable: true,
};

export const UNWRAP_COMMAND: OptionSpec = {
  flags: "--unwrap-command <command>",
  help: "for an HSM or KMS: reads a wrapped key on stdin, and prints its 32 bytes",
};

export const PASSPHRASE_FILE: OptionSpec = {
  flags: "--passphrase-file <file>",
  help: "passphrase of the archive or of a key; else ESTREAM_PASSPHRASE, else a prompt",
};

export const IDENTITIES: OptionSpec[] = [
  {
    flags: "-i, --identity <file>",
    help: "private key, or a folder of them; repeatable; else the text in ESTREAM_IDENTITY",
    repeatable: true,
  },
  PASSPHRASE_FILE,
  UNWRAP_COMMAND,
  {
    flags: "--max-unwraps <n>",
    help: "how often one archive may start the unwrap command",
    parse: wholeNumber,
  },
];

export const SIGNER: OptionSpec = {
  flags: "--signer <file>",
  help: "require a signature by this public key; repeatable",
  repeatable: true,
};

export const SKIP_LOCKED: OptionSpec = {
  flags: "--skip-locked",
  help: "succeed although no key opens some streams",
};

export const JSON_LINES: OptionSpec = { flags: "--json", help: "print one JSON object a line" };

export const REPORTS: OptionSpec[] = [
  { flags: "--json", help: "print the result as one JSON object" },
  {
    flags: "--progress",
    help: "print a plain line every ten seconds, and the summary, as for a log",
  },
];

export const OUTPUT: OptionSpec[] = [
  { flags: "-o, --output <file>", help: "where to write the archive; stdout if missing or -" },
  { flags: "--force", help: "let -o replace a file that is not an archive" },
];

export const PATH_LISTS: OptionSpec[] = [
  { flags: "-T, --files-from <file>", help: "read more paths, one a line", repeatable: true },
  { flags: "--null", help: "the paths in -T are separated by NUL" },
];

export const NAME_LISTS: OptionSpec[] = [
  {
    flags: "-T, --files-from <file>",
    help: "only these exact names or folders, one a line; repeatable",
    repeatable: true,
  },
  { flags: "--null", help: "the names in -T are separated by NUL" },
];

export const EXCLUDES: OptionSpec[] = [
  { flags: "--exclude <glob>", help: "leave out what matches; repeatable", repeatable: true },
  { flags: "--exclude-from <file>", help: "read such globs, one a line", repeatable: true },
];

/** Puts options under one heading of the help. */
export function section(heading: string, ...options: (OptionSpec | OptionSpec[])[]): OptionSpec[] {
  return options.flat().map((option) => ({ ...option, heading }));
}

/**
 * Returns the path given with -o, or "-" for stdout if there is none. Throws a usage error if there
 * is no -o and stdout is a terminal.
 */
export function archiveOutput(path: string | undefined): string {
  if (path !== undefined || !isTerminal(1)) return path ?? "-";
  throw new EstreamError("usage", "will not write an archive to a terminal", {
    hint: "give -o FILE, or pipe the output to another program; -o - writes to the terminal anyway",
  });
}

export function wholeNumber(text: string): number {
  if (!/^\d{1,9}$/.test(text)) throw new InvalidArgumentError("It must be a whole number.");
  return Number(text);
}

/**
 * Parses a size such as "500M" into bytes. K, M, G and T are powers of 1024, with or without "iB".
 * KB, MB, GB and TB are powers of 1000.
 */
export function byteSize(text: string): number {
  const match = /^(\d+(?:\.\d+)?) ?(?:([kmgt])(ib?|b)?|b)?$/i.exec(text);
  if (!match) throw new InvalidArgumentError("It must be a size, such as 4096, 500M or 2G.");
  const [, amount, unit = "", suffix = ""] = match;
  const power = unit === "" ? 0 : "kmgt".indexOf(unit.toLowerCase()) + 1;
  return Math.floor(Number(amount) * (suffix.toLowerCase() === "b" ? 1000 : 1024) ** power);
}

/** Returns a command's own options, followed by the options that every command has. */
export function optionsOf(command: CommandSpec): OptionSpec[] {
  return [...command.options, ...EVERYWHERE];
}

/** Returns an option's flags without its value, such as ["-o", "--output"]. */
export function flagNames({ flags }: OptionSpec): string[] {
  return flags.split(/,? /).filter((word) => word.startsWith("-"));
}

/**
 * Returns the name of an option's value, such as "file" for "-o, --output <file>". Returns
 * undefined if the option takes no value.
 */
export function valueName({ flags }: OptionSpec): string | undefined {
  return /<(.+)>/.exec(flags)?.[1];
}

export const ARCHIVES: CommandSpec["arguments"][number] = {
  syntax: "[archive...]",
  help: "paths or URLs; a folder or s3://BUCKET/PREFIX/ means every *.estream below it; stdin if missing or -",
};

export const OBJECT_OUTPUT: OptionSpec[] = [
  {
    flags: "--max-upload-size <size>",
    help: "for s3://: how large the archive may get; default 500G, or enough for the files",
    parse: byteSize,
  },
  { flags: "--storage-class <class>", help: "for s3://: the storage class, such as STANDARD_IA" },
  {
    flags: "--sse <type>",
    help: "for s3://: server-side encryption",
    choices: ["AES256", "aws:kms", "aws:kms:dsse"],
  },
  { flags: "--sse-kms-key-id <id>", help: "for s3://: the KMS key of --sse aws:kms" },
];

export const VERSION_ID: OptionSpec = {
  flags: "--version-id <id>",
  help: "for s3://: read this version of the object",
};

export const MATCH: OptionSpec = {
  flags: "--match <glob>",
  help: "in a folder or under a prefix, take these files in place of *.estream; repeatable",
  repeatable: true,
};
