// Turns pack's flags into the library's options.
import type { KeyObject } from "node:crypto";
import { fstatSync } from "node:fs";
import { dirname, extname } from "node:path";
import { STDIN } from "../../storage/input.js";
import { sameFile, statIfVisible } from "../../system/paths.js";
import { isTerminal } from "../../system/terminal.js";
import { EstreamError } from "../../errors.js";
import type { KeyRuleOptions } from "../../jobs/pack/key-rules.js";
import { quote } from "../../text/escape.js";
import type { Context } from "../command.js";
import type { KeyFiles } from "./key-files.js";
import { namedRecipients, type NamingFlags } from "./recipient-flags.js";

export interface RecipientFlags extends NamingFlags {
  recipientFor?: string[];
  plainKey?: boolean;
  /** False under --no-encrypt. */
  encrypt: boolean;
}

function split(flag: string, form: string, pattern: RegExp, assignment: string): [string, string] {
  const match = pattern.exec(assignment);
  if (match) return [match[1], match[2]];
  throw new EstreamError("usage", `${flag} takes ${form}, not ${quote(assignment)}`);
}

export function labelFlags(assignments: string[] = []): Map<string, string> {
  return new Map(assignments.map((text) => split("--meta", "KEY=VALUE", /^([^=]+)=(.*)$/s, text)));
}

export function commandFlags(assignments: string[] = []): Map<string, string> {
  const commands = new Map<string, string>();
  for (const assignment of assignments) {
    const [name, command] = split("--command", "NAME=CMD", /^([^=]+)=(.+)$/s, assignment);
    if (commands.has(name))
      throw new EstreamError("usage", `two commands are named ${quote(name)}`);
    commands.set(name, command);
  }
  return commands;
}

export async function recipientFlags(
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

/** With no input named, stdin is the one. Under cron or CI that must not give an empty backup. */
export function stdinAsInput(directory: string | undefined): string[] {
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

/** `-r keys/*.pub` names one recipient, and gives the rest as files to pack. */
export function strayKeyWarnings(operands: string[], recipients: string[]): string[] {
  const isLike = (path: string, key: string): boolean =>
    `${path}.pub` === key ||
    (extname(key) !== "" && extname(path) === extname(key) && dirname(path) === dirname(key));
  return operands
    .filter((path) => !recipients.includes(path) && recipients.some((key) => isLike(path, key)))
    .map((path) => `${quote(path)} is packed as a file; each recipient takes a -r of its own`);
}
