import { type BigIntStats, fstatSync } from "node:fs";
import { checkOptionNames } from "../archive/known-options.js";
import { type KeyOptions, Keyring } from "../archive/read/keyring.js";
import { EstreamError, isArchiveFault, reword } from "../errors.js";
import { archiveSource, closeInput, type Input, muteErrors } from "../io/caller-streams.js";
import { controlled } from "../io/job-control.js";
import type { ClosableSource } from "../io/source.js";
import { type StoredArchive, storedBytes } from "../io/stored-archive.js";
import { BorrowedFileSource, SeekingFileSource } from "../store/file/file-source.js";
import { isStdin, openInput, type OpenInput, STDIN } from "../store/file/input.js";
import { type ObjectVersion, openRemote } from "../store/http/remote-archive.js";
import { type Location, locationName } from "../store/location.js";
import { isTerminal } from "../system/terminal.js";
import { asBuffer } from "../text/bytes.js";
import { escapeName, quote } from "../text/messages.js";
import { Job, type JobOptions } from "./job.js";

const LEGACY_NAME = /inspect-data\.[0-9a-f]{8}\.enc$/i;

/**
 * The path of an archive, "-" for stdin, a `URL` object with the scheme s3, https or http, or the
 * archive's bytes in any form that `Reader` takes.
 */
export type ArchiveInput = string | URL | Input;

export function archiveLabel(location: Location): string {
  return location === STDIN ? "stdin" : escapeName(locationName(location));
}

/** Says in an error which archive it is about. */
export function naming(input: ArchiveInput, error: unknown): unknown {
  const isNamed = typeof input === "string" || input instanceof URL;
  if (!isNamed || !(error instanceof EstreamError) || error.code === "io") return error;
  const message = `${archiveLabel(input)}: ${error.message}`;
  const mayBeLegacy =
    isArchiveFault(error) && LEGACY_NAME.test(locationName(input)) && (error.offset ?? 3) <= 2;
  const legacyHint = "this looks like an older MinIO dump: give its 72-digit hex key with -i";
  return reword(error, message, { hint: mayBeLegacy ? legacyHint : error.hint });
}

export interface OpenArchive {
  /** Reads it from its start. */
  source: ClosableSource;
  /** Missing unless it can seek. */
  stored?: StoredArchive;
  /** Missing for a caller's stream and for a URL. */
  stats?: BigIntStats;
  /** For an object in a bucket: the version that every byte comes from. */
  version?: ObjectVersion;
}

function borrowFile(fd: number, path: string, { control }: Job): Omit<OpenInput, "fd"> {
  const stats = fstatSync(fd, { bigint: true });
  return {
    source: new BorrowedFileSource(fd, () => quote(path), control, Number(stats.size)),
    stats,
  };
}

/** With `fd`, a file is read through that descriptor, which stays open. */
export async function openArchive(
  input: ArchiveInput,
  job: Job,
  fd?: number,
): Promise<OpenArchive> {
  if (input instanceof URL) {
    const { size, ...archive } = await openRemote(input, job.control);
    job.totalBytes ??= size;
    return archive;
  }
  if (typeof input !== "string") {
    const source = controlled(archiveSource(input), job.control);
    if (!(input instanceof Uint8Array)) return { source };
    job.totalBytes = input.length;
    const whole = storedBytes(asBuffer(input));
    const read: StoredArchive["read"] = (...range) => controlled(whole.read(...range), job.control);
    return { source, stored: { ...whole, read } };
  }
  if (isStdin(input) && isTerminal(0)) {
    throw new EstreamError("usage", "no archive was given, and stdin is a terminal", {
      hint: "name an archive, or pipe one in",
    });
  }
  const { source, stats } =
    fd === undefined
      ? await openInput(input, "the archive", job.control)
      : borrowFile(fd, input, job);
  if (stats.isFile()) job.totalBytes ??= Number(stats.size);
  return { source, stats, stored: source instanceof SeekingFileSource ? source.stored : undefined };
}

export async function withArchive<T>(
  input: ArchiveInput,
  job: Job,
  use: (archive: OpenArchive) => Promise<T>,
  fd?: number,
): Promise<T> {
  const archive = await openArchive(input, job, fd);
  try {
    return await use(archive);
  } catch (error) {
    throw naming(input, error);
  } finally {
    archive.source.close();
  }
}

/** Makes a keyring of the caller's keys. Once cancelled, the job stops waiting for key callbacks. */
export function keyringFor(options: KeyOptions, { control }: Job): Keyring {
  const { keys, unwrap, unwrapAny, passphrase } = options;
  return new Keyring({
    ...options,
    keys: typeof keys === "function" ? control.racing(keys) : keys,
    unwrap: unwrap && control.racing(unwrap),
    unwrapAny: unwrapAny && control.racing(unwrapAny),
    passphrase: typeof passphrase === "function" ? control.racing(passphrase) : passphrase,
  });
}

/** Runs a job that reads `input`, which is closed however the job ends, even if it never starts. */
export async function readingJob<T>(
  input: ArchiveInput,
  options: JobOptions,
  optionsType: string,
  work: (job: Job) => Promise<T>,
): Promise<T> {
  muteErrors(input);
  try {
    checkOptionNames(options, optionsType);
    return await Job.run(options, work);
  } catch (error) {
    closeInput(input);
    throw error;
  }
}
