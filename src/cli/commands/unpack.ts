// The `unpack` command, which turns its flags into options for the library's `unpack`.
import { EstreamError } from "../../errors.js";
import { unpack, type UnpackOptions } from "../../jobs/unpack/unpack.js";
import { STDIN } from "../../store/file/input.js";
import { parseLocation } from "../../store/location.js";
import { count } from "../../text/messages.js";
import {
  type CommandSpec,
  type Context,
  flagsFor,
  jobOptions,
  printResult,
  unlessPrinting,
} from "../command.js";
import { type ReadingKeyFlags, readingKeys } from "../keys/key-flags.js";
import {
  ARCHIVE,
  byteSize,
  EXCLUDES,
  section,
  IDENTITIES,
  NAME_LISTS,
  PATTERNS,
  REPORTS,
  SIGNER,
  SKIP_LOCKED,
  VERSION_ID,
  wholeNumber,
} from "../options.js";

interface Flags extends Omit<UnpackOptions, "signer">, ReadingKeyFlags {
  directory?: string;
  json?: boolean;
  progress?: boolean;
}

async function run(
  [path = STDIN, ...patterns]: string[],
  flags: Flags,
  context: Context,
): Promise<void> {
  const archive = parseLocation(path);
  context.inputs = [archive];
  const { directory } = flags;
  if (directory === "") throw new EstreamError("usage", "-C was given an empty path");
  if (parseLocation(directory ?? ".") instanceof URL)
    throw new EstreamError("usage", "-C takes a local folder, not a URL");
  const verb = flags.toStdout && !flags.progress ? unlessPrinting("unpacking") : "unpacking";
  const result = await unpack(archive, directory, {
    ...flagsFor("UnpackOptions", flags),
    ...(await readingKeys(flags, context)),
    ...jobOptions(context, verb),
    patterns,
  });
  context.reporter.summary(
    `unpacked ${count(result.files, "file")}`,
    !flags.json && verb !== undefined,
  );
  printResult(context, flags.json, result);
}

export const unpackCommand: CommandSpec<Flags> = {
  name: "unpack",
  summary: "take files out of an archive",
  description:
    "Unpack an archive into a folder, all or nothing: files appear only once the whole archive, its seal and any required signature have checked out. -O and --salvage cannot wait for that, so mind the exit status.",
  arguments: [ARCHIVE, PATTERNS],
  options: [
    ...section("Keys", IDENTITIES, SIGNER, SKIP_LOCKED),
    ...section(
      "Input",
      NAME_LISTS,
      EXCLUDES,
      VERSION_ID,
      { flags: "--salvage", help: "keep every stream of a damaged archive that is still whole" },
      {
        flags: "--max-size <size>",
        help: "stop past this much output, such as 500M",
        parse: byteSize,
      },
    ),
    ...section(
      "Output",
      { flags: "-C, --directory <dir>", help: "the destination, created if need be; default ." },
      {
        flags: "-O, --to-stdout",
        help: "write the files' contents to stdout as they authenticate",
        conflicts: ["directory", "json"],
      },
      { flags: "--force", help: "replace files that exist", conflicts: ["keepExisting"] },
      { flags: "--keep-existing", help: "keep files that exist" },
      {
        flags: "--strip-components <n>",
        help: "drop this many leading folders",
        parse: wholeNumber,
      },
      {
        flags: "--keep-going",
        help: "leave out links and names that cannot be made here, and exit 6",
      },
      { flags: "--sparse", help: "leave holes for runs of zeros" },
      {
        flags: "--touch",
        help: "set the files' times to now, so that make treats them as changed",
      },
      { flags: "--no-same-permissions", help: "apply the umask to the stored modes" },
      REPORTS,
    ),
  ],
  examples: [
    ["everything, into a folder", "estream unpack dist.estream -i backup.key -C restored"],
    [
      "one file, into a pipeline",
      "estream unpack shop.estream shop.sql -i backup.key -O | psql shop",
    ],
    [
      "one file from a bucket, without downloading the rest",
      "estream unpack s3://backups/home.estream home/notes.txt -i backup.key",
    ],
    [
      "a dump from mc support inspect",
      "estream unpack dump.enc -i support_private.pem --skip-locked",
    ],
  ],
  run,
};
