import { Cursor } from "../../archive/cursor.js";
import { EstreamError, isArchiveFault, reword } from "../../errors.js";
import { forEachBatch } from "../../io/batches.js";
import { unlessPrinting, withArchive } from "../../jobs/read-archive.js";
import { Unpacking } from "../../jobs/select-streams.js";
import { count } from "../../text/count.js";
import type { MergeOptions } from "../../tree/write/merge.js";
import { stageStream } from "../../tree/write/stage-stream.js";
import { Staging } from "../../tree/write/staging.js";
import type { CommandSpec, Context } from "../command.js";
import { Access, type AccessOptions } from "../options/reading-keys.js";
import {
  ARCHIVE,
  byteSize,
  IDENTITIES,
  PATTERNS,
  SIGNER,
  SKIP_LOCKED,
  wholeNumber,
} from "../options/shared.js";

interface Options extends AccessOptions {
  directory?: string;
  toStdout?: boolean;
  force?: boolean;
  keepExisting?: boolean;
  salvage?: boolean;
  stripComponents?: number;
  maxSize?: number;
}

interface Job {
  cursor: Cursor;
  unpacking: Unpacking;
  access: Access;
  options: Options;
  context: Context;
}

function toStdout({ cursor, unpacking, context }: Job): Promise<void> {
  return unpacking.run(cursor, (_name, { type }, content) =>
    type === "file" ? forEachBatch(content, (batch) => context.stdout.pass(batch)) : undefined,
  );
}

function suggestSalvage(fault: EstreamError, whole: number): EstreamError {
  if (fault.hint !== undefined || (whole === 0 && fault.code !== "writer-error")) return fault;
  const hint = `nothing was unpacked; --salvage keeps the whole streams before this point (${whole} here)`;
  return reword(fault, fault.message, { hint });
}

async function toFolder({ cursor, unpacking, access, options, context }: Job): Promise<void> {
  const { reporter, guarded } = context;
  const existing = options.force ? "replace" : options.keepExisting ? "keep" : "refuse";
  const merge: MergeOptions = { existing, guarded };
  const staging = new Staging(options.directory ?? ".");
  try {
    try {
      await unpacking.run(cursor, (name, metadata, content) =>
        stageStream(staging, name, metadata, content, options.stripComponents ?? 0),
      );
    } catch (error) {
      if (!isArchiveFault(error)) throw error;
      if (!options.salvage) throw suggestSalvage(error, unpacking.placed);
      if (unpacking.placed > 0) await staging.commit(merge);
      const unproved =
        cursor.scanner.seal.sealed && unpacking.placed > 0 ? ", which no seal vouches for" : "";
      reporter.warn(`salvaged ${count(unpacking.placed, "stream")}${unproved}`);
      throw error;
    }
    if (unpacking.placed > 0 || access.lockedCount === 0) await staging.commit(merge);
    const someLeftOut = options.stripComponents || (access.lockedCount > 0 && options.skipLocked);
    if (unpacking.placed === 0 && someLeftOut) reporter.warn("there was nothing left to unpack");
    if (unpacking.placed > 0 && access.lockedCount > 0 && !options.skipLocked) {
      reporter.note(`unpacked ${count(unpacking.placed, "stream")}, but not all`);
    }
  } finally {
    staging.discard();
  }
}

async function run(
  [path, ...patterns]: string[],
  options: Options,
  context: Context,
): Promise<void> {
  if (options.directory === "") throw new EstreamError("usage", "-C was given an empty path");
  const access = await Access.load(options, context);
  const unpacking = new Unpacking(patterns, access, context.reporter, options.maxSize);
  const verb = options.toStdout ? unlessPrinting("unpacking") : "unpacking";
  await withArchive(path, context, verb, async ({ source, stats }) => {
    context.guarded.push({ id: stats, role: "the archive" });
    const cursor = await Cursor.open(source, access.keyring, { signers: access.signers });
    await (options.toStdout ? toStdout : toFolder)({ cursor, unpacking, access, options, context });
    access.requireUnlocked();
  });
}

export const unpack: CommandSpec<Options> = {
  name: "unpack",
  summary: "take files out of an archive",
  description:
    "Unpack an archive into a folder, all or nothing: files appear only once the whole archive, its seal and any required signature have checked out. -O and --salvage cannot wait for that, so mind the exit status.",
  arguments: [ARCHIVE, PATTERNS],
  options: [
    ...IDENTITIES,
    { flags: "-C, --directory <dir>", help: "the destination, created if need be; default ." },
    {
      flags: "-O, --to-stdout",
      help: "write the files' contents to stdout as they authenticate",
      conflicts: ["directory"],
    },
    { flags: "--force", help: "replace files that exist", conflicts: ["keepExisting"] },
    { flags: "--keep-existing", help: "keep files that exist" },
    SKIP_LOCKED,
    { flags: "--salvage", help: "keep the whole streams from before any damage" },
    { flags: "--strip-components <n>", help: "drop this many leading folders", parse: wholeNumber },
    {
      flags: "--max-size <size>",
      help: "stop past this much output, such as 500M",
      parse: byteSize,
    },
    SIGNER,
  ],
  examples: [
    ["everything, into a folder", "estream unpack dist.estream -i backup.key -C restored"],
    [
      "one file, into a pipeline",
      "estream unpack shop.estream shop.sql -i backup.key -O | psql shop",
    ],
    [
      "a dump from mc support inspect",
      "estream unpack dump.enc -i support_private.pem --skip-locked",
    ],
  ],
  run,
};
