import { Cursor } from "../archive/cursor.js";
import { READ_OPTIONS, type ReadOptions, requiredSigners } from "../archive/reader.js";
import { type ArchiveTarget, descriptorTarget, streamTarget } from "../disk/archive-target.js";
import { EstreamError, isArchiveFault, reword } from "../errors.js";
import { forEachBatch } from "../io/batches.js";
import { closeOutput, type Destination, sinkFor } from "../io/stream-sink.js";
import { count } from "../text/count.js";
import { stageStream } from "../tree/write/stage-stream.js";
import { Staging } from "../tree/write/staging.js";
import { type Job, JOB_OPTIONS, type JobOptions, refuseTogether } from "./job.js";
import { LockedStreams } from "./locked-streams.js";
import { type ArchiveInput, keyringFor, readingJob, withArchive } from "./read-archive.js";
import { SELECT_OPTIONS, type SelectOptions, StreamFilter } from "./select-streams.js";
import { SizeLimit } from "./size-limit.js";
import { Unpacker } from "./unpacker.js";

export interface UnpackOptions extends ReadOptions, SelectOptions, JobOptions {
  /** Replace files that exist. With neither this nor `keepExisting`, they are an error. */
  force?: boolean;
  keepExisting?: boolean;
  /** Succeed although no key opens some streams. The others are unpacked either way. */
  skipLocked?: boolean;
  /** Keep the whole streams of a damaged archive. The call still rejects. */
  salvage?: boolean;
  /** Leave out what the file system cannot hold, and then reject with `incomplete`. */
  keepGoing?: boolean;
  stripComponents?: number;
  /** In bytes. */
  maxSize?: number;
  /** Leave holes for runs of zeros. */
  sparse?: boolean;
  /** False to apply the umask. */
  samePermissions?: boolean;
  /** Write the files' contents to stdout, and not to the destination. */
  toStdout?: boolean;
  /** Whether to end a destination that is a stream. Default true. */
  end?: boolean;
}

const OPTIONS = {
  ...READ_OPTIONS,
  ...SELECT_OPTIONS,
  ...JOB_OPTIONS,
  force: true,
  keepExisting: true,
  skipLocked: true,
  salvage: true,
  keepGoing: true,
  stripComponents: true,
  maxSize: true,
  sparse: true,
  samePermissions: true,
  toStdout: true,
  end: true,
} as const;

function checkValues({
  force,
  keepExisting,
  stripComponents = 0,
  maxSize = 0,
}: UnpackOptions): void {
  refuseTogether({ force, keepExisting });
  if (!Number.isInteger(stripComponents) || stripComponents < 0) {
    throw new EstreamError("usage", "stripComponents must be a whole number");
  }
  if (typeof maxSize !== "number" || !(maxSize >= 0)) {
    throw new EstreamError("usage", "maxSize must be a number of bytes");
  }
}

async function toStream(unpacker: Unpacker, target: ArchiveTarget): Promise<void> {
  await unpacker.run({
    place: (_name, { type }, content) =>
      type === "file" ? forEachBatch(content, (batch) => target.output.pass(batch)) : undefined,
    folderCount: () => 0,
  });
  unpacker.locked.requireNone();
  await target.commit();
}

function suggestSalvage(fault: EstreamError, whole: number): EstreamError {
  if (fault.hint !== undefined || (whole === 0 && fault.code !== "writer-error")) return fault;
  const hint = `nothing was unpacked; --salvage keeps the whole streams before this point (${whole} here)`;
  return reword(fault, fault.message, { hint });
}

async function toFolder(
  unpacker: Unpacker,
  folder: string,
  options: UnpackOptions,
  job: Job,
): Promise<void> {
  const { stripComponents = 0, sparse = false, samePermissions = true } = options;
  const { locked } = unpacker;
  const existing = options.force ? "replace" : options.keepExisting ? "keep" : "refuse";
  const staging = new Staging(folder, { existing, sparse, samePermissions }, job);
  try {
    try {
      await unpacker.run({
        place: (name, metadata, content) =>
          stageStream(staging, name, metadata, content, stripComponents),
        folderCount: () => staging.folderCount,
      });
    } catch (error) {
      if (!isArchiveFault(error)) throw error;
      if (!options.salvage) throw suggestSalvage(error, unpacker.placed);
      if (unpacker.placed > 0) await staging.commit();
      const sealed = unpacker.cursor.scanner.seal.sealed && unpacker.placed > 0;
      job.warn(
        `salvaged ${count(unpacker.placed, "stream")}${sealed ? ", which no seal vouches for" : ""}`,
      );
      throw error;
    }
    const { placed } = unpacker;
    if (placed > 0 || locked.count === 0) await staging.commit();
    const filtered = options.exclude !== undefined || options.excludeFrom !== undefined;
    const someLeftOut = stripComponents > 0 || filtered || (locked.count > 0 && options.skipLocked);
    if (placed === 0 && someLeftOut) job.warn("there was nothing left to unpack");
    locked.requireNone(placed > 0 ? `; unpacked ${count(placed, "stream")}, but not all` : "");
  } finally {
    await staging.close();
  }
}

/**
 * Unpacks an archive into a folder, all or nothing: files appear only once the whole archive has
 * checked out. Given a stream in place of a folder, it writes the files' contents as they come.
 */
export async function unpack(
  input: ArchiveInput,
  destination: string | Destination = ".",
  options: UnpackOptions = {},
): Promise<{ streams: number }> {
  let target: ArchiveTarget | undefined;
  const work = async (job: Job): Promise<{ streams: number }> => {
    checkValues(options);
    if (destination === "") throw new EstreamError("usage", "the destination is an empty path");
    if (typeof destination !== "string")
      target = streamTarget(sinkFor(destination), options.end ?? true, job);
    const keyring = keyringFor(options, job);
    const signers = requiredSigners(options);
    const filter = await StreamFilter.load(options, job);
    const limit = options.maxSize === undefined ? undefined : new SizeLimit(options.maxSize);
    return withArchive(input, job, async ({ source, stats }) => {
      if (stats) job.guarded.push({ id: stats, role: "the archive" });
      if (options.toStdout) target ??= descriptorTarget(1, "stdout", job);
      const cursor = await Cursor.open(source, keyring, { signers, pace: job.pace });
      const locked = new LockedStreams(keyring, options.skipLocked);
      const unpacker = new Unpacker(cursor, filter, locked, limit, job);
      await (target
        ? toStream(unpacker, target)
        : toFolder(unpacker, destination as string, options, job));
      return { streams: unpacker.placed };
    });
  };
  return readingJob(input, options, OPTIONS, async (job) => {
    try {
      return await work(job);
    } catch (error) {
      await target?.abandon();
      throw error;
    }
  }).catch((error) => {
    if (!target) closeOutput(destination, options);
    throw error;
  });
}
