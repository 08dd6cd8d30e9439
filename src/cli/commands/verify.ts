import { STDIN } from "../../storage/input.js";
import { archiveLabel } from "../../jobs/read-archive.js";
import { verify } from "../../jobs/verify/verify.js";
import { count } from "../../text/count.js";
import { jsonLine } from "../../text/escape.js";
import { type CommandSpec, type Context, flagsFor, jobOptions, printLine } from "../command.js";
import { type ReadingKeyFlags, readingKeys } from "../options/reading-keys.js";
import { ARCHIVE, group, IDENTITIES, JSON_LINES, SIGNER, SKIP_LOCKED } from "../options/shared.js";

interface Flags extends ReadingKeyFlags {
  json?: boolean;
}

async function run([path = STDIN]: string[], flags: Flags, context: Context): Promise<void> {
  context.inputs = [path];
  const result = await verify(path, {
    ...flagsFor("VerifyOptions", flags),
    ...(await readingKeys(flags, context)),
    ...jobOptions(context, "verifying"),
  });
  context.reporter.progress.stop();
  if (flags.json) return printLine(context, jsonLine(result));
  if (context.reporter.quiet) return;
  printLine(context, `${archiveLabel(path)}: ok, ${count(result.streams, "stream")}`);
  for (const sentence of result.summary) printLine(context, `  ${sentence}`);
}

export const verifyCommand: CommandSpec<Flags> = {
  name: "verify",
  summary: "check an archive, and say what that proves",
  description:
    "Check all that can be checked. With no key that is structure, checksums and any signature. With a key it is also the content, and that nobody else has changed a sealed archive.",
  arguments: [ARCHIVE],
  options: [...group("Keys", IDENTITIES, SIGNER, SKIP_LOCKED), ...group("Output", JSON_LINES)],
  examples: [
    ["everything", "estream verify dist.estream -i backup.key"],
    ["who built it, with no decryption key", "estream verify out.estream --signer ci.key.pub"],
  ],
  run,
};
