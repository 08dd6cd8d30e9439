import { inspectSource } from "../../archive/recover/inspect.js";
import { Keyring } from "../../archive/read/keyring.js";
import { requiredSigners } from "../../archive/read/reader.js";
import { STDIN } from "../../storage/input.js";
import { parseLocation } from "../../storage/location.js";
import type { Output } from "../../io/output.js";
import { type Source, WAIT } from "../../io/source.js";
import { Job } from "../../jobs/job.js";
import { LockedStreams } from "../../jobs/locked-streams.js";
import { type OpenArchive, withArchive } from "../../jobs/read-archive.js";
import { jsonLine } from "../../text/escape.js";
import {
  type CommandSpec,
  type Context,
  jobOptions,
  printLine,
  unlessPrinting,
} from "../command.js";
import { BlockPrinter } from "../display/block-printer.js";
import { type ReadingKeyFlags, readingKeys } from "../options/reading-keys.js";
import { ARCHIVE, group, IDENTITIES, JSON_LINES, SIGNER, SKIP_LOCKED } from "../options/shared.js";

interface Flags extends ReadingKeyFlags {
  skipLocked?: boolean;
  json?: boolean;
  all?: boolean;
}

/** Holds reading back while `output` is full. */
function heldBackBy(output: Output, source: Source): Source {
  return {
    read: (target, start, length) => (output.full ? WAIT : source.read(target, start, length)),
    wait: () => output.drain().then(() => source.wait()),
  };
}

async function run([path = STDIN]: string[], flags: Flags, context: Context): Promise<void> {
  const archive = parseLocation(path);
  context.inputs = [archive];
  const keys = await readingKeys(flags, context);
  const keyring = new Keyring(keys);
  if (keyring.legacyKeys.length > 0) {
    context.reporter.warn(
      "an older dump has no blocks, and is shown as the archive that it is read as",
    );
  }
  const printer = new BlockPrinter(flags, context);
  const locked = new LockedStreams(keyring, flags.skipLocked);
  const show = async ({ source }: OpenArchive): Promise<void> => {
    await inspectSource(heldBackBy(context.stdout, source), keyring, {
      signers: requiredSigners(keys),
      onBlock: (block) => printer.block(block),
      onStream: (stream) => {
        printer.reveal(stream);
        if (stream.locked && keyring.given) locked.add(stream);
      },
      onFault: (fault) => printer.fault(fault),
      onStop: (fault, bytes) => printer.stop(fault, bytes),
      onGap: (range) => printer.range("gap", range),
      onForeign: (range) => printer.range("inner", range),
    }).finally(() => printer.flush());
    locked.requireNone();
  };
  await Job.run(jobOptions(context, unlessPrinting("reading")), (job) =>
    withArchive(archive, job, show),
  );
  if (flags.json) printLine(context, jsonLine({ ok: true }));
}

export const debugCommand: CommandSpec<Flags> = {
  name: "debug",
  summary: "show every block of an archive",
  description:
    "Print each block with its offset, length and fields. It goes on past each fault; where the framing is destroyed, it shows the bytes there and searches for the next stream. Its exit status is verify's.",
  arguments: [ARCHIVE],
  options: [
    ...group(
      "Output",
      { flags: "--all", help: "show each data block, in place of folding runs of them" },
      JSON_LINES,
    ),
    ...group("Keys", IDENTITIES, SIGNER, SKIP_LOCKED),
  ],
  examples: [
    ["where a dump is damaged", "estream debug dump.enc"],
    ["with the content checked too", "estream debug dump.enc -i support_private.pem --skip-locked"],
  ],
  run,
};
