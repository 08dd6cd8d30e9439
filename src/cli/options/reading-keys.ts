import { type AllKeyOptions, LOCKED_KEYS, recipientName } from "../../archive/read/keyring.js";
import type { ReadOptions } from "../../archive/read/reader.js";
import { type EstreamError, reword } from "../../errors.js";
import type { Context } from "../command.js";
import { UnwrapCommand } from "./key-commands.js";
import { KeyFiles } from "./key-files.js";
import { hiddenFlaw, NO_TERMINAL_HINT } from "./passphrase.js";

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

/** The keys that a reading command was given, as the library takes them. */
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
  context.noKeyHint = (message) => {
    const needsCommand = !command && message.includes(recipientName("command"));
    if (typeof passphrase !== "function" && message.includes(recipientName("passphrase")))
      return wrongHint(passphrase);
    return (
      passphraseHint ?? command?.refusal ?? (needsCommand ? "give --unwrap-command CMD" : usual)
    );
  };
  return { keys, signer, passphrase, unwrapAny: command?.unwrap, [LOCKED_KEYS]: keyFiles.locked };
}

/** Adds to a `no-key` error what the user can do about it. */
export function withKeyHint(error: EstreamError, { noKeyHint }: Context): EstreamError {
  if (error.code !== "no-key" || error.hint) return error;
  return reword(error, error.message, { hint: noKeyHint?.(error.message) });
}
