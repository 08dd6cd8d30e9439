// The `list` command, which prints the names in an archive.
import { type ListedStream, listEntry, listStreams } from "../../jobs/list.js";
import type { SelectOptions } from "../../jobs/select-streams.js";
import { STDIN } from "../../store/file/input.js";
import { parseLocation } from "../../store/location.js";
import { jsonLine } from "../../text/messages.js";
import {
  type CommandSpec,
  type Context,
  flagsFor,
  jobOptions,
  printLine,
  unlessPrinting,
} from "../command.js";
import { longLine, nameLine } from "../display/listing.js";
import { type ReadingKeyFlags, readingKeys } from "../keys/key-flags.js";
import {
  ARCHIVE,
  EXCLUDES,
  section,
  IDENTITIES,
  JSON_LINES,
  NAME_LISTS,
  PATTERNS,
  SIGNER,
  VERSION_ID,
} from "../options.js";

interface Flags extends ReadingKeyFlags, SelectOptions {
  long?: boolean;
  json?: boolean;
}

async function run(
  [path = STDIN, ...patterns]: string[],
  flags: Flags,
  context: Context,
): Promise<void> {
  const archive = parseLocation(path);
  context.inputs = [archive];
  const { json = false, long = false } = flags;
  const options = {
    ...flagsFor("ListOptions", flags),
    ...(await readingKeys(flags, context)),
    ...jobOptions(context, unlessPrinting("listing")),
    patterns,
  };
  const describe = (listed: ListedStream): string =>
    json ? jsonLine(listEntry(listed)) : long ? longLine(listed) : nameLine(listed);
  for await (const line of listStreams(archive, options, json || long, describe)) {
    printLine(context, line);
    if (context.stdout.full) await context.stdout.drain();
  }
}

export const listCommand: CommandSpec<Flags> = {
  name: "list",
  summary: "show the names in an archive",
  description:
    "List an archive's streams. It needs no key, except for hidden names. It reads only the index where there is one, and does not check the data: verify does that.",
  arguments: [ARCHIVE, PATTERNS],
  options: [
    ...section(
      "Output",
      {
        flags: "-l, --long",
        help: "add type, mode, size, time, protection and recipient",
        conflicts: ["json"],
      },
      JSON_LINES,
    ),
    ...section("Input", NAME_LISTS, EXCLUDES, VERSION_ID),
    ...section("Keys", IDENTITIES, SIGNER),
  ],
  examples: [
    ["what is in it, and for whom", "estream list -l dist.estream"],
    ["sizes, for a script", "estream list --json dist.estream '*.log' | jq .size"],
  ],
  run,
};
