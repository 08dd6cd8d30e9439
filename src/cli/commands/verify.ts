import { type AllKeyOptions, LOCKED_KEYS } from "../../archive/read/keyring.js";
import { EstreamError } from "../../errors.js";
import { eachArchive, shareTerminal } from "../../jobs/each-archive.js";
import { Job } from "../../jobs/job.js";
import { archiveLabel, keyringFor } from "../../jobs/read-archive.js";
import { verify, verifyArchive, type VerifyOptions, type VerifyResult } from "../../jobs/verify.js";
import { shortFingerprint } from "../../keys/key.js";
import { lazy } from "../../lazy.js";
import { STDIN } from "../../store/file/input.js";
import { type Location, parseLocation } from "../../store/location.js";
import { findArchives, isStore, totalSize } from "../../store/stores.js";
import { count, jsonLine } from "../../text/messages.js";
import {
  type CommandSpec,
  type Context,
  flagsFor,
  jobOptions,
  printAtOnce,
  printLine,
} from "../command.js";
import { type ReadingKeyFlags, readingKeys, withKeyHint } from "../keys/key-flags.js";
import { ARCHIVES, group, IDENTITIES, JSON_LINES, SIGNER, SKIP_LOCKED } from "../options.js";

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

// What `verify` says about several archives: a line for each, and a tally.

/** The gist of the sentences that a single archive gets. */
function gist(result: VerifyResult, signerRequired: boolean): string {
  const { streams, decrypted, locked, unchecked, signer, authenticated } = result;
  const signed =
    signer && `signed by ${shortFingerprint(signer)}${signerRequired ? "" : " (no --signer)"}`;
  const parts = [
    count(streams, "stream"),
    signed ?? (authenticated ? "sealed" : result.sealed ? "seal not authenticated" : "no seal"),
    decrypted > 0 && `${decrypted} decrypted`,
    locked > 0 && `${locked} not decrypted`,
    unchecked > 0 && `${unchecked} with no checksum`,
  ];
  return parts.filter(Boolean).join(", ");
}

export class VerifyLines {
  private passed = 0;
  private readonly failures: EstreamError[] = [];

  constructor(
    private readonly options: { json?: boolean; signer?: string[] },
    private readonly context: Context,
  ) {}

  add(archive: string, result: VerifyResult): void {
    this.passed++;
    this.print(archive, result, `ok, ${gist(result, this.options.signer !== undefined)}`);
  }

  fail(archive: string, error: EstreamError): void {
    const { code, message, hint, offset } = error;
    this.failures.push(error);
    this.print(archive, { ok: false, code, message, hint, offset }, `failed, ${code}`);
    this.context.reporter.error(error);
  }

  /** Throws if any archive failed. */
  finish(): void {
    const { passed, failures } = this;
    const tally = `${count(passed + failures.length, "archive")}: ${passed} ok, ${failures.length} failed`;
    if (failures.length > 0) throw new EstreamError(failures[0].code, tally);
    this.context.reporter.note(tally);
  }

  private print(archive: string, record: object, text: string): void {
    const { context } = this;
    if (this.options.json) printAtOnce(context, jsonLine({ archive, ...record }));
    else if (!context.reporter.quiet) printAtOnce(context, `${archiveLabel(archive)}: ${text}`);
  }
}
