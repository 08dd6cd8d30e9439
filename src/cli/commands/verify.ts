import { type AllKeyOptions, LOCKED_KEYS } from "../../archive/read/keyring.js";
import { eachArchive, shareTerminal } from "../../jobs/each-archive.js";
import { Job } from "../../jobs/job.js";
import { archiveLabel, keyringFor } from "../../jobs/read-archive.js";
import { verify, verifyArchive, type VerifyOptions } from "../../jobs/verify/verify.js";
import { lazy } from "../../lazy.js";
import { findArchives, isStore, totalSize } from "../../storage/find-archives.js";
import { STDIN } from "../../storage/input.js";
import { type Location, parseLocation } from "../../storage/location.js";
import { count } from "../../text/count.js";
import { jsonLine } from "../../text/escape.js";
import { type CommandSpec, type Context, flagsFor, jobOptions, printLine } from "../command.js";
import { VerifyLines } from "../display/verify-lines.js";
import { ARCHIVES } from "../options/archives.js";
import { type ReadingKeyFlags, readingKeys, withKeyHint } from "../options/reading-keys.js";
import { group, IDENTITIES, JSON_LINES, SIGNER, SKIP_LOCKED } from "../options/shared.js";

interface Flags extends ReadingKeyFlags {
  json?: boolean;
}

async function verifyOne(
  location: Location,
  options: VerifyOptions,
  flags: Flags,
  context: Context,
): Promise<void> {
  const result = await verify(location, { ...options, ...jobOptions(context, "verifying") });
  context.reporter.progress.stop();
  if (flags.json) return printLine(context, jsonLine(result));
  if (context.reporter.quiet) return;
  printLine(context, `${archiveLabel(location)}: ok, ${count(result.streams, "stream")}`);
  for (const sentence of result.summary) printLine(context, `  ${sentence}`);
}

/** Each archive has its own keyring, so that no result depends on another. No question comes twice. */
function askingOnce(options: VerifyOptions & AllKeyOptions): VerifyOptions & AllKeyOptions {
  const { passphrase, [LOCKED_KEYS]: locked } = options;
  return {
    ...options,
    passphrase: typeof passphrase === "function" ? lazy(passphrase) : passphrase,
    [LOCKED_KEYS]: locked?.map((key) => ({ ...key, unlock: lazy(key.unlock) })),
  };
}

async function verifyMany(
  locations: Location[],
  options: VerifyOptions,
  flags: Flags,
  context: Context,
): Promise<void> {
  const lines = new VerifyLines(flags, context);
  await Job.run(jobOptions(context, "verifying"), async (job) => {
    const archives = await findArchives(locations, job);
    job.totalBytes = totalSize(archives);
    await eachArchive(archives, job, {
      // The command may ask for a PIN or a touch, and its runs are counted for each archive.
      oneByOne: context.unwrapCommand !== undefined,
      run: ({ location }, part) => {
        context.unwrapCommand?.nextArchive();
        return verifyArchive(location, shareTerminal(keyringFor(options, part)), options, part);
      },
      onWarning: ({ name }, message) => job.warn(`${archiveLabel(name)}: ${message}`),
      onResult: ({ name }, result) => lines.add(name, result),
      onFailure: ({ name }, error) => lines.fail(name, withKeyHint(error, context)),
      delivered: () => context.stdout.settle(),
    });
  });
  context.reporter.progress.stop();
  lines.finish();
}

async function run(operands: string[], flags: Flags, context: Context): Promise<void> {
  const locations = operands.length > 0 ? operands.map(parseLocation) : [STDIN];
  context.inputs = locations;
  const options = { ...flagsFor("VerifyOptions", flags), ...(await readingKeys(flags, context)) };
  if (locations.length > 1 || isStore(locations[0]))
    return verifyMany(locations, askingOnce(options), flags, context);
  return verifyOne(locations[0], options, flags, context);
}

export const verifyCommand: CommandSpec<Flags> = {
  name: "verify",
  summary: "check an archive, and say what that proves",
  description:
    "Check all that can be checked. With no key that is structure, checksums and any signature. With a key it is also the content, and that nobody else has changed a sealed archive.",
  arguments: [ARCHIVES],
  options: [...group("Keys", IDENTITIES, SIGNER, SKIP_LOCKED), ...group("Output", JSON_LINES)],
  examples: [
    ["everything", "estream verify dist.estream -i backup.key"],
    ["a whole store, with a line for each archive", "estream verify s3://backups/ -i backup.key"],
    ["who built it, with no decryption key", "estream verify out.estream --signer ci.key.pub"],
  ],
  run,
};
