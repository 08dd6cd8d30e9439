// Turns the command line's key flags into the library's options, both for decrypting and for
// choosing recipients.
import type { KeyObject } from "node:crypto";
import { type AllKeyOptions, LOCKED_KEYS } from "../../archive/read/keyring.js";
import type { ReadOptions } from "../../archive/read/reader.js";
import { EstreamError } from "../../errors.js";
import type { WrapFunction } from "../../keys/kinds/outside.js";
import { hiddenFlaw } from "../../keys/kinds/passphrase.js";
import { COMMAND_KIND, PASSPHRASE_KIND } from "../../keys/kinds/traits.js";
import type { OtherRecipients } from "../../keys/recipients.js";
import type { Context } from "../command.js";
import type { Reporter } from "../display/reporter.js";
import { UnwrapCommand, wrapCommand } from "./key-commands.js";
import { KeyFiles } from "./key-files.js";
import { NO_TERMINAL_HINT } from "./passphrase.js";

function wrongHint(passphrase: Buffer): string {
  return ["the passphrase is wrong", hiddenFlaw(passphrase)].filter(Boolean).join("; ");
}

export interface ReadingKeyFlags {
  identity?: string[];
  passphraseFile?: string;
  unwrapCommand?: string;
  maxUnwraps?: number;
  signer?: string[];
}

/**
 * Loads the keys for a command that reads archives, and returns them as library options. It also
 * sets `context.unwrapCommand` and `context.noKeyHint`.
 */
export async function readingKeys(
  flags: ReadingKeyFlags,
  context: Context,
  keyFiles = new KeyFiles(context, flags.passphraseFile),
): Promise<ReadOptions & AllKeyOptions> {
  const keys = await keyFiles.loadOrFromEnvironment(flags.identity, "decrypt");
  const signer = flags.signer && (await keyFiles.load(flags.signer, "verify"));
  const command = (context.unwrapCommand =
    flags.unwrapCommand === undefined
      ? undefined
      : new UnwrapCommand(flags.unwrapCommand, flags.maxUnwraps, context.reporter));
  let passphraseHint: string | undefined;
  const ask = async (): Promise<Buffer | undefined> => {
    const answer = await keyFiles.passphrases.forArchive();
    passphraseHint = answer ? wrongHint(answer) : NO_TERMINAL_HINT;
    return answer;
  };
  const hasKeys = keys.length > 0 || keyFiles.locked.length > 0 || command !== undefined;
  const passphrase = (hasKeys ? undefined : await keyFiles.passphrases.meantForArchive()) ?? ask;
  const usual = hasKeys
    ? "give the matching key with -i (estream keygen -y KEY -v shows a fingerprint), or go on without it with --skip-locked"
    : "give a private key with -i FILE, or its text in ESTREAM_IDENTITY";
  context.noKeyHint = (recipients) => {
    const needsCommand = !command && recipients.includes(COMMAND_KIND);
    if (typeof passphrase !== "function" && recipients.includes(PASSPHRASE_KIND))
      return wrongHint(passphrase);
    const forPassphrase = recipients.length === 0 || recipients.includes(PASSPHRASE_KIND);
    return (
      (forPassphrase ? passphraseHint : undefined) ??
      command?.refusal ??
      (needsCommand ? "give --unwrap-command CMD" : usual)
    );
  };
  return { keys, signer, passphrase, unwrapAny: command?.unwrap, [LOCKED_KEYS]: keyFiles.locked };
}

export interface NamingFlags {
  recipient?: string[];
  passphrase?: boolean;
  wrapCommand?: string[];
  /**
   * A command that is run as a check: it must be able to decrypt the output of the first wrap
   * command.
   */
  unwrapCommand?: string;
}

interface NamedRecipients extends OtherRecipients {
  recipients: KeyObject[];
}

function wrapFunctions(flags: NamingFlags, reporter: Reporter): WrapFunction[] | undefined {
  const wraps = flags.wrapCommand?.map((command) => wrapCommand(command, reporter));
  if (flags.unwrapCommand === undefined) return wraps;
  if (!wraps) {
    throw new EstreamError("usage", "--unwrap-command checks a --wrap-command, and none is given");
  }
  const [first, ...others] = wraps;
  const check = new UnwrapCommand(flags.unwrapCommand, undefined, reporter).checker(
    "it must print the 32 raw bytes that the first --wrap-command was given",
  );
  if (others.length > 0) reporter.note("--unwrap-command checks only the first --wrap-command");
  const checked: WrapFunction = async (dataKey) => {
    const wrapped = await first(dataKey);
    await check(wrapped, dataKey);
    return wrapped;
  };
  return [checked, ...others];
}

/**
 * Returns the recipients that -r, -p and --wrap-command name, or else the keys in
 * ESTREAM_RECIPIENT. Returns undefined if there is no recipient.
 */
export async function namedRecipients(
  flags: NamingFlags,
  keyFiles: KeyFiles,
  { reporter }: Context,
  choosePassphrase: () => Promise<Buffer>,
): Promise<NamedRecipients | undefined> {
  const wrap = wrapFunctions(flags, reporter);
  const hasOthers = flags.passphrase || wrap !== undefined;
  // ESTREAM_RECIPIENT is used only if the command line names no recipient of any kind. Otherwise
  // its key would get access without the user noticing.
  const recipients = await keyFiles.loadOrFromEnvironment(
    flags.recipient ?? (hasOthers ? [] : undefined),
    "encrypt",
  );
  if (recipients.length === 0 && !hasOthers) return undefined;
  return {
    recipients,
    passphrase: flags.passphrase ? await choosePassphrase() : undefined,
    wrap,
  };
}
