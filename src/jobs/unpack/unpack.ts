import type { KeyObject } from "node:crypto";
import { Cursor } from "../../archive/read/cursor.js";
import type { Keyring } from "../../archive/read/keyring.js";
import { READ_OPTIONS, type ReadOptions, requiredSigners } from "../../archive/read/reader.js";
import { type ArchiveTarget, descriptorTarget, streamTarget } from "../../storage/target.js";
import { ScratchFolder, Spool } from "../../storage/file/spool.js";
import { EstreamError, isArchiveFault, reword } from "../../errors.js";
import { forEachBatch } from "../../io/batches.js";
import type { Source } from "../../io/source.js";
import { closeOutput, type Destination, sinkFor } from "../../io/stream-sink.js";
import { lazy } from "../../lazy.js";
import { count } from "../../text/count.js";
import { stageStream } from "../../tree/write/stage-stream.js";
import { Staging } from "../../tree/write/staging.js";
import { type Job, JOB_OPTIONS, type JobOptions, refuseTogether } from "../job.js";
import { LockedStreams } from "../locked-streams.js";
import { type ArchiveInput, keyringFor, readingJob, withArchive } from "../read-archive.js";
import { Salvage, withPartialHint } from "./salvage.js";
import { SELECT_OPTIONS, type SelectOptions, StreamFilter } from "../select-streams.js";
import { SizeLimit } from "./size-limit.js";
import { type Placer, Unpacker } from "./unpacker.js";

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

/** All that reading the archive takes. */
interface Reading {
  source: Source;
  keyring: Keyring;
  signers: KeyObject[];
  unpacker: Unpacker;
  salvage: boolean | undefined;
  job: Job;
}

/** Returns the fault that a salvage has gone on past, if any. */
async function read(
  { source, keyring, signers, unpacker, salvage, job }: Reading,
  placer: Placer,
  spoolFolder: () => string,
): Promise<EstreamError | undefined> {
  if (!salvage) {
    const cursor = await Cursor.open(source, keyring, { signers, control: job.control });
    await unpacker.run(cursor, placer).catch((error) => {
      throw isArchiveFault(error) && !placer.isStream
        ? withPartialHint(error, cursor.scanner)
        : error;
    });
    return undefined;
  }
  const spool = new Spool(lazy(spoolFolder));
  const rescue = new Salvage(unpacker, placer, spool, job);
  await rescue.run(source, keyring, signers).finally(() => spool.close());
  return rescue.fault;
}

function salvaged(
  fault: EstreamError,
  { unpacker: { placed, locked, filter }, job }: Reading,
): EstreamError {
  filter.warn();
  if (locked.count > 0) job.warn(`no key opens ${count(locked.count, "stream")}`);
  job.warn(
    `salvaged ${count(placed, "stream")}${placed > 0 ? ", whose names no seal vouches for" : ""}`,
  );
  return fault;
}

async function toStream(reading: Reading, { output }: ArchiveTarget): Promise<void> {
  const placer: Placer = {
    isStream: true,
    place: (_name, { type }, content) =>
      type === "file" && forEachBatch(content, (batch) => output.pass(batch)),
    folderCount: () => 0,
  };
  const scratch = new ScratchFolder();
  const fault = await read(reading, placer, () => scratch.path()).finally(() => scratch.remove());
  if (fault) throw salvaged(fault, reading);
  reading.unpacker.locked.requireNone();
}

function suggestSalvage(error: unknown, whole: number): unknown {
  if (!isArchiveFault(error) || error.hint !== undefined || error.offset === 0) return error;
  if (whole === 0 && error.offset === undefined) return error;
  const hint = "nothing was unpacked; --salvage keeps each stream that is whole";
  return reword(error, error.message, { hint });
}

async function toFolder(reading: Reading, folder: string, options: UnpackOptions): Promise<void> {
  const { stripComponents = 0, sparse = false, samePermissions = true } = options;
  const { unpacker, job, salvage = false } = reading;
  const { locked } = unpacker;
  const existing = options.force ? "replace" : options.keepExisting ? "keep" : "refuse";
  // Where the others are to go on, each file must fail in its own call.
  const placing = { stripComponents, mayDefer: !salvage && !job.keepGoing };
  const staging = new Staging(folder, { existing, sparse, samePermissions }, job);
  const placer: Placer = {
    isStream: false,
    place: (name, metadata, content) => stageStream(staging, name, metadata, content, placing),
    drain: () => staging.drain(),
    folderCount: () => staging.folderCount,
  };
  try {
    const fault = await read(reading, placer, () => staging.privateFolder()).catch((error) => {
      throw salvage ? error : suggestSalvage(error, unpacker.placed);
    });
    const { placed } = unpacker;
    const lose = fault && ((error: EstreamError) => job.warn(`lost a link: ${error.message}`));
    if (placed > 0 || (!fault && locked.count === 0)) await staging.commit(lose);
    if (fault) throw salvaged(fault, reading);
    const filtered = stripComponents > 0 || !unpacker.filter.selectsEverything;
    const someLeftOut = locked.count > 0 ? options.skipLocked : filtered;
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
      const unpacker = new Unpacker(
        filter,
        new LockedStreams(keyring, options.skipLocked),
        limit,
        job,
      );
      const reading = { source, keyring, signers, unpacker, salvage: options.salvage, job };
      await (target
        ? toStream(reading, target)
        : toFolder(reading, destination as string, options));
      await target?.commit();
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
