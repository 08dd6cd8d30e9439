import type { KeyObject } from "node:crypto";
import { EstreamError } from "../../errors.js";
import type { WrapFunction } from "../../keys/kinds/outside.js";
import type { OtherRecipients } from "../../keys/recipients.js";
import type { Context } from "../command.js";
import type { Reporter } from "../display/reporter.js";
import { UnwrapCommand, wrapCommand } from "./key-commands.js";
import type { KeyFiles } from "./key-files.js";

export interface NamingFlags {
  recipient?: string[];
  passphrase?: boolean;
  wrapCommand?: string[];
  /** Must open what the first wrap command prints. */
  unwrapCommand?: string;
}

export interface NamedRecipients extends OtherRecipients {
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

/** Undefined if the flags and the environment name nobody. */
export async function namedRecipients(
  flags: NamingFlags,
  keyFiles: KeyFiles,
  { reporter }: Context,
  choosePassphrase: () => Promise<Buffer>,
): Promise<NamedRecipients | undefined> {
  const wrap = wrapFunctions(flags, reporter);
  const hasOthers = flags.passphrase || wrap !== undefined;
  // A recipient in the environment must not join those on the command line unseen.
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
