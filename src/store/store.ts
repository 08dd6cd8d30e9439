// Defines `Store`, the interface to a kind of place that holds archives, such as local files or S3
// buckets. Also holds the types and helpers that all stores share.
import { EstreamError } from "../errors.js";
import type { StreamSink } from "../io/caller-streams.js";
import type { JobControl } from "../io/job-control.js";
import { Output, type Sink } from "../io/output.js";
import type { Source, Stored } from "../io/source.js";
import type { LostAttributes } from "../system/attributes.js";
import type { FileId } from "../system/paths.js";
import type { LeftoverSweeper } from "./file/atomic-file.js";
import type { Location } from "./location.js";
import type { RetryPolicy } from "./retry-policy.js";
import type { PartMemory } from "./s3/part-memory.js";

/**
 * A file that the command reads, and so must not overwrite. `role` describes it in the error
 * message, as in "a key file".
 */
export interface GuardedFile {
  id: FileId;
  role: string;
}

/** The parts of a job that stores and other file-handling code need. */
export interface JobContext {
  readonly control: JobControl;
  readonly attributes: LostAttributes;
  /** The files that must not be overwritten. Each input is added as it is opened. */
  readonly guarded: GuardedFile[];
  readonly keepGoing: boolean;
  readonly sweeper: LeftoverSweeper;
  readonly retryPolicy: RetryPolicy;
  warn(message: string): void;
  /**
   * Handles an error that affects only one file. It throws the error unless `keepGoing` is set, and
   * otherwise reports it so that the job can go on. `outcome` says what became of the file.
   */
  tolerate(error: unknown, outcome?: string): void;
}

export interface OpenArchive {
  /** A source that reads the archive from its start. */
  source: Source;
  size?: number;
  /** Reads the archive from any position. It is missing if the archive's place cannot seek. */
  stored?: Stored;
  /** The device and inode numbers, if the archive is a local file. */
  id?: FileId;
  close: () => void;
}

/**
 * The destination of an archive that is being written. Write to `output`, and then call `commit` or
 * `abort`.
 */
export interface Target {
  output: Output;
  /** The local files that the archive is being written to, or that it will replace. */
  ids: FileId[];
  /**
   * Tells the target roughly how large the archive will be. Only a target that can use the estimate
   * has this method.
   */
  expect?(size: number): void;
  commit(): Promise<void>;
  /**
   * Abandons the archive and leaves the destination as it was, except that bytes already sent to a
   * pipe or stream cannot be taken back. After `commit` it does nothing.
   */
  abort(): Promise<void>;
}

/** The side effects of replacing an archive in a bucket, which the user should be told about. */
export interface Caveats {
  /** The bucket still holds the old version. */
  oldVersionKept?: true;
  /** An object lock prevents the old version from being deleted. */
  oldVersionLocked?: true;
  /**
   * The old version may have had an object lock that we could not read, and so did not put on the
   * new version.
   */
  lockMayBeLost?: true;
}

/** An open archive that can be replaced by a new archive with the same attributes. */
export interface Replaceable extends OpenArchive {
  /**
   * Returns the target for the new archive. Its `commit` fails if the old archive has changed since
   * it was opened.
   */
  replacement(): Promise<Target> | Target;
  /**
   * Checks for a dry run that the archive could be replaced, and changes nothing. It throws if
   * `replacement` would be certain to fail.
   */
  rehearse(): Promise<void> | void;
  /**
   * The side effects of replacing the archive. They are known only after `replacement` or
   * `rehearse` has been called.
   */
  caveats: Caveats;
  /**
   * Replaces only the start of the archive, while the server copies the rest. It is present only if
   * the store may be able to do that.
   */
  head?: {
    /** The longest start, in bytes, that is worth replacing in this way. */
    maxLength: number;
    /**
     * Replaces the archive's first `length` bytes with `head`. Returns false, having changed
     * nothing, if the store cannot do that.
     */
    replace(head: Buffer, length: number): Promise<boolean>;
  };
}

/**
 * The settings for an S3 object that is written. They mean the same as the aws command's flags of
 * the same names.
 */
export interface ObjectOptions {
  storageClass?: string;
  /** The kind of server-side encryption: "AES256", "aws:kms" or "aws:kms:dsse". */
  sse?: string;
  sseKmsKeyId?: string;
}

export interface WriteOptions extends ObjectOptions {
  /** The user's limit on the size of an archive that is uploaded to a bucket. */
  maxUploadSize?: number;
  /** The memory for upload parts, shared by uploads that run at the same time. */
  memory?: PartMemory;
  /** Whether to replace an existing file or object even if it is not an archive. */
  force?: boolean;
  /** Whether to end a caller's stream once writing is over. The default is true. */
  end?: boolean;
  /**
   * Whether to destroy a caller's stream after a failure, and not end it normally. This is for
   * output such as a file's content, whose reader could not otherwise tell that it is incomplete.
   */
  destroysOnFailure?: boolean;

  /** Whether this is a dry run, in which the archive is opened but will not be replaced. */
  dryRun?: boolean;
}

/** One entry in a store's listing: a file or object that may be an archive. */
export interface FoundArchive {
  location: Location;
  /** The entry's path relative to the folder or prefix that was listed. */
  name?: string;
  size?: number;
  /** The id of the object's version. It is set only for a version that is not the current one. */
  versionId?: string;
  /** The error, if this entry stands for a folder or bucket that could not be listed. */
  failure?: EstreamError;
  /** The reason why this entry must not be read, such as that it is not a regular file. */
  obstacle?: string;
  /** If the entry is a symlink to a file within the listed folder, this is that file's `name`. */
  twin?: string;
  /**
   * Whether the entry is a symlink that points to a folder. The folder could hold archives, so a caller
   * that must see every archive cannot skip the link just because its name does not look like an
   * archive's.
   */
  isFolder?: boolean;
  /**
   * Whether the entry is the temporary output of a job that was killed or is still running. It may
   * then be cut short at any point.
   */
  isUnfinished?: boolean;
}

/**
 * A kind of place that holds archives. `At` is the type of its addresses. If a store cannot do an
 * operation, it throws an error that says why.
 */
export interface Store<At> {
  open(at: At, job: JobContext, versionId?: string): Promise<OpenArchive> | OpenArchive;
  create(at: At, options: WriteOptions, job: JobContext): Promise<Target> | Target;
  openToReplace(at: At, options: WriteOptions, job: JobContext): Promise<Replaceable>;
  /**
   * Lists everything below a folder or prefix, in order. With `everyVersion`, it includes old
   * versions, and `at` may also name a single object.
   */
  list?(at: At, everyVersion: boolean, job: JobContext): Promise<FoundArchive[]> | FoundArchive[];
}

export function cannotReplaceInPlace(): never {
  throw new EstreamError("usage", "--in-place takes only regular files and s3:// objects");
}

/**
 * Returns an `Output` for `sink` that is tied to a job. A failed write stops the job, and a stopped
 * job does not wait for a write that is blocked.
 */
export function outputOfJob(sink: Sink, control: JobControl): Output {
  const write = (chunks: Buffer[]): Promise<void> => control.race(() => sink.write(chunks));
  return new Output({ write, watch: sink.watch?.bind(sink) }, (failure) => control.stop(failure));
}

/** Returns the error for an output path that holds something other than an archive. */
export function inTheWayError(label: string): EstreamError {
  return new EstreamError("exists", `${label} exists, and is not an archive`, {
    hint: "choose another name, or replace it with --force",
  });
}

/** Returns the error for an archive that something else changed while it was being rekeyed. */
export function changedError(label: string): EstreamError {
  return new EstreamError(
    "io",
    `${label} changed while it was being rekeyed, and was left as it is`,
  );
}

/**
 * Returns a target that writes to a stream. Both `commit` and `abort` flush the output and, unless
 * `options.end` is false, end the stream. With `destroysOnFailure`, `abort` destroys the stream
 * instead.
 */
export function streamTarget(
  sink: StreamSink,
  options: WriteOptions,
  { control }: JobContext,
): Target {
  const { end = true, destroysOnFailure } = options;
  const output = outputOfJob(sink, control);
  let isOver = false;
  const finish = async (cleanly: boolean): Promise<void> => {
    if (isOver) return;
    isOver = true;
    try {
      await output.flush();
      if (cleanly) return await control.race(() => sink.finish(end));
    } catch (error) {
      sink.drop(end);
      throw error;
    }
    sink.drop(end);
  };
  const abort = (): Promise<void> => finish(!destroysOnFailure).catch(() => undefined);
  return { output, ids: [], commit: () => finish(true), abort };
}
