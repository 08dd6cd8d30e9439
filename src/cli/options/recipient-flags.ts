import type { KeyObject } from "node:crypto";
import type { OtherRecipients } from "../../keys/recipients.js";
import type { Context } from "../command.js";
import { wrapCommand } from "./key-commands.js";
import type { KeyFiles } from "./key-files.js";

export interface NamingFlags {
  recipient?: string[];
  passphrase?: boolean;
  wrapCommand?: string[];
}

export interface NamedRecipients extends OtherRecipients {
  recipients: KeyObject[];
}

/** Undefined if the flags and the environment name nobody. */
export async function namedRecipients(
  flags: NamingFlags,
  keyFiles: KeyFiles,
  { reporter }: Context,
  choosePassphrase: () => Promise<Buffer>,
): Promise<NamedRecipients | undefined> {
  const hasOthers = flags.passphrase || flags.wrapCommand !== undefined;
  // A recipient in the environment must not join those on the command line unseen.
  const recipients = await keyFiles.loadOrFromEnvironment(
    flags.recipient ?? (hasOthers ? [] : undefined),
    "encrypt",
  );
  if (recipients.length === 0 && !hasOthers) return undefined;
  return {
    recipients,
    passphrase: flags.passphrase ? await choosePassphrase() : undefined,
    wrap: flags.wrapCommand?.map((command) => wrapCommand(command, reporter)),
  };
}
