import type { ReadOptions } from "../../archive/reader.js";
import { type EstreamError, reword } from "../../errors.js";
import type { Context } from "../command.js";
import { KeyFiles } from "./key-files.js";
import { UnwrapCommand } from "./unwrap-command.js";

export interface ReadingKeyFlags {
  identity?: string[];
  passphraseFile?: string;
  unwrapCommand?: string;
  signer?: string[];
}

/** The keys that a reading command was given, as the library takes them. */
export async function readingKeys(
  flags: ReadingKeyFlags,
  context: Context,
  keyFiles = new KeyFiles(context, flags.passphraseFile),
): Promise<ReadOptions> {
  const keys = await keyFiles.loadOrFromEnvironment(flags.identity, "decrypt");
  const signer = flags.signer && (await keyFiles.load(flags.signer, "verify"));
  const command =
    flags.unwrapCommand === undefined
      ? undefined
      : new UnwrapCommand(flags.unwrapCommand, context.reporter);
  const usual =
    keys.length > 0 || command
      ? "give the matching key with -i (estream keygen -y KEY -v shows a fingerprint), or go on without it with --skip-locked"
      : "give a private key with -i FILE, or its text in ESTREAM_IDENTITY";
  context.noKeyHint = () => command?.refusal ?? usual;
  return { keys, signer, unwrap: command?.unwrap };
}

/** Adds to a `no-key` error what the user can do about it. */
export function withKeyHint(error: EstreamError, { noKeyHint }: Context): EstreamError {
  if (error.code !== "no-key" || error.hint) return error;
  return reword(error, error.message, { hint: noKeyHint?.() });
}
