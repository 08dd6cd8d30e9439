// The `verify` command, which checks one or more archives and prints what the checks prove.
import { areSeveral } from "../../jobs/find-archives.js";
import { verify, verifyEach, type VerifyOptions, type VerifyResult } from "../../jobs/verify.js";
import { shortFingerprint } from "../../keys/key.js";
import { STDIN } from "../../store/file/input.js";
import { archiveLabel, type Location, parseLocation } from "../../store/location.js";
import { count, jsonLine } from "../../text/messages.js";
import {
  type CommandSpec,
  type Context,
  flagsFor,
  jobOptions,
  printLine,
  printResult,
} from "../command.js";
import { type ReadingKeyFlags, readingKeys } from "../keys/key-flags.js";
import {
  ARCHIVES,
  section,
  IDENTITIES,
  JSON_LINES,
  MATCH,
  SIGNER,
  SKIP_LOCKED,
  VERSION_ID,
} from "../options.js";

interface Flags extends ReadingKeyFlags {
  json?: boolean;
  match?: string[];
}

async function verifyOne(
  location: Location,
  options: VerifyOptions,
  flags: Flags,
  context: Context,
): Promise<void> {
  const result = await verify(location, options);
  context.reporter.progress.stop();
  if (flags.json) return printLine(context, jsonLine(result));
  if (context.reporter.quiet) return;
  printLine(context, `${archiveLabel(location)}: ok, ${count(result.streams, "stream")}`);
  for (const sentence of result.summary) printLine(context, `  ${sentence}`);
  if (result.contentSize !== null)
    printLine(context, `  ${count(result.contentSize, "byte")} of content`);
}

/**
 * Returns a one-line summary of a result. It is used when several archives are verified, in place
 * of the full sentences that a single archive gets.
 */
function gist(result: VerifyResult, signerRequired: boolean): string {
  const { streams, decrypted, locked, unchecked, unprotected, signer } = result;
  const authenticated = result.authenticated || result.partlyAuthenticated;
  const signed =
    signer && `signed by ${shortFingerprint(signer)}${signerRequired ? "" : " (no --signer)"}`;
  const parts = [
    count(streams, "stream"),
    signed ?? (authenticated ? "sealed" : result.sealed ? "seal not authenticated" : "no seal"),
    decrypted > 0 && `${decrypted} decrypted`,
    locked > 0 && `${locked} not decrypted`,
    unprotected > 0 && `${unprotected} not protected`,
    unchecked > 0 && `${unchecked} with no checksum`,
  ];
  return parts.filter(Boolean).join(", ");
}

async function run(operands: string[], flags: Flags, context: Context): Promise<void> {
  const locations = operands.length > 0 ? operands.map(parseLocation) : [STDIN];
  context.inputs = locations;
  const options = {
    ...flagsFor("VerifyOptions", flags),
    ...(await readingKeys(flags, context)),
    ...jobOptions(context, "verifying"),
  };
  if (!areSeveral(locations)) return verifyOne(locations[0], options, flags, context);
  await verifyEach(locations, {
    ...options,
    match: flags.match,
    onResult: (result) => {
      const text = result.ok
        ? `ok, ${gist(result, flags.signer !== undefined)}`
        : `failed, ${result.code}`;
      printResult(
        context,
        flags.json,
        result,
        !context.reporter.quiet && `${archiveLabel(result.archive)}: ${text}`,
      );
    },
  });
}

export const verifyCommand: CommandSpec<Flags> = {
  name: "verify",
  summary: "check an archive, and say what that proves",
  description:
    "Check all that can be checked. With no key that is structure, checksums and any signature. With a key it is also the content, and that nobody else has changed a sealed archive.",
  arguments: [ARCHIVES],
  options: [
    ...section("Keys", IDENTITIES, SIGNER, SKIP_LOCKED),
    ...section("Input", MATCH, VERSION_ID),
    ...section("Output", JSON_LINES),
  ],
  examples: [
    ["everything", "estream verify dist.estream -i backup.key"],
    ["a whole store, with a line for each archive", "estream verify s3://backups/ -i backup.key"],
    ["who built it, with no decryption key", "estream verify out.estream --signer ci.key.pub"],
  ],
  run,
};
