// The `unpack` job. It checks the options, chooses how to read the archive (by its index, by a scan, or
// as a salvage), and sends the files to a folder or to an output stream.
import { IndexedArchive } from "../../archive/index/indexed-archive.js";
import { refuseTogether } from "../../archive/options.js";
import { Cursor } from "../../archive/read/cursor.js";
import { type ReadOptions, requiredSigners } from "../../archive/read/reader.js";
import { EstreamError, isArchiveFault, reword } from "../../errors.js";
import type { Destination } from "../../io/caller-streams.js";
import { ScratchFolder } from "../../store/file/spool.js";
import type { Target } from "../../store/store.js";
import { count } from "../../text/messages.js";
import { Stager } from "../../tree/write/stage-stream.js";
import { Staging } from "../../tree/write/staging.js";
import { type ArchiveInput, Job, type JobOptions, type VersionOptions } from "../job.js";
import { LockedStreams, type SelectOptions, StreamFilter } from "../select-streams.js";
import { type Damage, Salvage, withPartialHint } from "./salvage.js";
import { type Placer, SizeLimit, Unpacker } from "./unpacker.js";

export interface UnpackOptions extends ReadOptions, SelectOptions, VersionOptions, JobOptions {
  /** Replace files that exist. With neither this nor `keepExisting`, an existing file is an error. */
  force?: boolean;
  /** Keep files that exist, and leave out the archive's files of the same names. */
  keepExisting?: boolean;
  /** Succeed even if no key opens some of the streams. The other streams are unpacked either way. */
  skipLocked?: boolean;
  /** Keep the streams of a damaged archive that are still intact. The call still rejects. */
  salvage?: boolean;
  /** Leave out what the file system cannot hold, and then reject with `incomplete`. */
  keepGoing?: boolean;
  /** How many leading folders to drop from each name. */
  stripComponents?: number;
  /** Fail once the output would be larger than this many bytes. */
  maxSize?: number;
  /** Leave holes for runs of zeros. */
  sparse?: boolean;
  /** Give files the present time, and not the stored one. */
  touch?: boolean;
  /** Set this to false to apply the umask to the stored modes. */
  samePermissions?: boolean;
  /** Write the files' contents to stdout, and not to the destination. */
  toStdout?: boolean;
  /** Whether to end a destination that is a stream. Default true. */
  end?: boolean;
}

export interface UnpackResult {
  ok: true;
  /** How many files and links were written. */
  files: number;
  /** How many names were unpacked. This also counts folders, and the files that `keepExisting` left out. */
  streams: number;
}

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

/** Reads the archive into `placer`. Returns the damage that a salvage went on past, if any. */
type Read = (placer: Placer) => Promise<Damage | undefined>;

/** Warns of how much a salvage kept and how far it can be trusted. Returns the fault to throw. */
function salvaged(
  { fault, vouchedFor, someUnprotected }: Damage,
  { placed, locked, filter, job }: Unpacker,
): EstreamError {
  filter.warn();
  if (locked.count > 0) job.warn(`no key opens ${count(locked.count, "stream")}`);
  const vouched = someUnprotected
    ? ", whose names the seal vouches for, but not the content under a plain key"
    : ", whose names and content the seal vouches for";
  const trust = vouchedFor ? vouched : ", whose names no seal vouches for";
  job.warn(`salvaged ${count(placed, "stream")}${placed > 0 ? trust : ""}`);
  return fault;
}

/** Writes the files' contents to `output`, one after another, and returns the number of files. */
async function toStream(read: Read, unpacker: Unpacker, { output }: Target): Promise<number> {
  const scratch = new ScratchFolder();
  const placer: Placer = {
    isStream: true,
    place: async ([name], { type }, content) => {
      if (type !== "file") return 0;
      unpacker.job.working(name);
      for await (const batch of content) await output.pass(batch);
      return 1;
    },
    folderCount: () => 0,
    spoolFolder: () => scratch.path(),
  };
  const damage = await read(placer).finally(() => scratch.remove());
  if (damage) throw salvaged(damage, unpacker);
  unpacker.locked.requireNone();
  return unpacker.placed;
}

/**
 * Returns `error`, with a hint about --salvage if that might save something. `whole` counts the names
 * read so far.
 */
function suggestSalvage(error: unknown, whole: number): unknown {
  if (!isArchiveFault(error) || error.hint !== undefined || error.offset === 0) return error;
  if (whole === 0 && (error.offset === undefined || error.code === "writer-error")) return error;
  const hint = "nothing was unpacked; --salvage keeps each stream that is whole";
  return reword(error, error.message, { hint });
}

/** Stages the files, moves them into `folder`, and returns the number of files and links. */
async function toFolder(
  read: Read,
  unpacker: Unpacker,
  folder: string,
  options: UnpackOptions,
): Promise<number> {
  const {
    stripComponents = 0,
    sparse = false,
    samePermissions = true,
    touch = false,
    salvage,
  } = options;
  const { locked, job } = unpacker;
  const existing = options.force ? "replace" : options.keepExisting ? "keep" : "refuse";
  const staging = new Staging(folder, { existing, sparse, samePermissions, touch }, job);
  const stager = new Stager(staging, { stripComponents, onStart: job.working });
  // A queued file is written later. That is too late to go on past its error, or to stop at --max-size.
  const mayQueue = !job.keepGoing && !unpacker.limit;
  const placer: Placer = {
    isStream: false,
    place: (names, metadata, content) => stager.stage(names, metadata, content),
    queue: mayQueue ? (stream, members) => stager.queue(stream, members) : undefined,
    drain: () => staging.drain(),
    folderCount: () => staging.folderCount,
    spoolFolder: () => staging.privateFolder(),
  };
  try {
    const damage = await read(placer).catch((error) => {
      throw salvage ? error : suggestSalvage(error, unpacker.placed);
    });
    const { placed } = unpacker;
    const lose = damage && ((error: EstreamError) => job.warn(`lost a link: ${error.message}`));
    if (placed > 0 || (!damage && locked.count === 0)) await staging.commit(lose);
    if (damage) throw salvaged(damage, unpacker);
    const filtered = stripComponents > 0 || !unpacker.filter.selectsEverything;
    const someLeftOut = locked.count > 0 ? options.skipLocked : filtered;
    if (placed === 0 && someLeftOut) job.warn("there was nothing left to unpack");
    locked.requireNone(placed > 0 ? `; unpacked ${count(placed, "stream")}, but not all` : "");
    return stager.files - staging.kept;
  } finally {
    await staging.close();
  }
}

/**
 * Unpacks an archive into a folder, all or nothing: files appear only once the whole archive has
 * passed its checks. Given a stream in place of a folder, it writes the files' contents as they come.
 */
export async function unpack(
  input: ArchiveInput,
  destination: string | Destination = ".",
  options: UnpackOptions = {},
): Promise<UnpackResult> {
  return Job.run(options, { type: "UnpackOptions", input, output: destination }, async (job) => {
    checkValues(options);
    if (destination === "") throw new EstreamError("usage", "the destination is an empty path");
    if (destination instanceof URL)
      throw new EstreamError("usage", "the destination cannot be a URL");
    const writing = { end: options.end, destroysOnFailure: true };
    let target =
      typeof destination === "string" ? undefined : await job.create(destination, writing);
    const keyring = job.keyring(options);
    const signers = requiredSigners(options);
    const filter = await StreamFilter.load(options, job);
    const limit = options.maxSize === undefined ? undefined : new SizeLimit(options.maxSize);
    const { source, stored, id } = await job.open(input);
    if (id) job.guarded.push({ id, role: "the archive" });
    if (options.toStdout) target ??= await job.create("-", writing);
    const locked = new LockedStreams(keyring, options.skipLocked);
    const unpacker = new Unpacker(filter, locked, limit, job);
    const read: Read = async (placer) => {
      const reading = { keyring, signers, control: job.control };
      if (options.salvage) return new Salvage(unpacker, placer, job).run(source, stored, reading);
      const indexed =
        stored && !filter.selection.selectsAll && (await IndexedArchive.open(stored, reading));
      if (indexed) return void (await unpacker.runIndexed(indexed, placer));
      const cursor = await Cursor.open(source, keyring, reading);
      await unpacker.run(cursor, placer).catch((error) => {
        const hinted = isArchiveFault(error) && !placer.isStream;
        throw hinted ? withPartialHint(error, cursor) : error;
      });
      return undefined;
    };
    const files = await (target
      ? toStream(read, unpacker, target)
      : toFolder(read, unpacker, destination as string, options));
    await target?.commit();
    return { ok: true, files, streams: unpacker.placed };
  });
}
