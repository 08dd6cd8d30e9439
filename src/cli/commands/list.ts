import { Cursor } from "../../archive/cursor.js";
import { requireMatches, unlessPrinting, withArchive } from "../../jobs/read-archive.js";
import { readMetadata } from "../../jobs/select-streams.js";
import { escapeName } from "../../text/escape.js";
import { Selection } from "../../tree/patterns.js";
import { type CommandSpec, type Context, printLine } from "../command.js";
import { jsonRecord, longLine } from "../display/listing.js";
import { Access, type AccessOptions } from "../options/reading-keys.js";
import { ARCHIVE, IDENTITIES, JSON_LINES, PATTERNS, SIGNER } from "../options/shared.js";

interface Options extends AccessOptions {
  long?: boolean;
  json?: boolean;
}

async function run(
  [path, ...patterns]: string[],
  options: Options,
  context: Context,
): Promise<void> {
  const { keyring, signers } = await Access.load(options, context);
  const selection = new Selection(patterns);
  const describe = options.json ? jsonRecord : options.long ? longLine : undefined;
  await withArchive(path, context, unlessPrinting("listing"), async ({ source }) => {
    // With a key or a signer the seal can vouch for the names, and that is worth reading some data for.
    const cursor = await Cursor.open(source, keyring, {
      signers,
      seek: keyring.given || signers.length > 0 ? "unless-sealed" : "always",
    });
    for (let stream = await cursor.next(); stream; stream = await cursor.next()) {
      if (!selection.includes(stream.name)) continue;
      const storedSize = await stream.finish();
      const readable = describe && !(stream.hidden && stream.locked);
      const metadata = readable ? await readMetadata(stream, cursor) : undefined;
      printLine(context, describe?.({ stream, metadata, storedSize }) ?? escapeName(stream.name));
      if (context.stdout.full) await context.stdout.drain();
    }
    requireMatches(selection);
  });
}

export const list: CommandSpec<Options> = {
  name: "list",
  summary: "show the names in an archive",
  description:
    "List an archive's streams. It needs no key, except for hidden names. It checks the structure to the end, but seeks past the data: verify checks that.",
  arguments: [ARCHIVE, PATTERNS],
  options: [
    {
      flags: "-l, --long",
      help: "add type, mode, size (in parentheses if compressed), time, protection and recipient",
      conflicts: ["json"],
    },
    JSON_LINES,
    ...IDENTITIES,
    SIGNER,
  ],
  examples: [
    ["what is in it, and for whom", "estream list -l dist.estream"],
    ["sizes, for a script", "estream list --json dist.estream '*.log' | jq .size"],
  ],
  run,
};
