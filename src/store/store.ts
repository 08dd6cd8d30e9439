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

/** A file that a command reads, and so must not write over. `role` reads like "a key file". */
export interface GuardedFile {
  id: FileId;
  role: string;
}

/** What the work on files needs from the job that it is part of. */
export interface JobContext {
  readonly control: JobControl;
  readonly attributes: LostAttributes;
  /** The files that must not be overwritten. Each input is added as it is opened. */
  readonly guarded: GuardedFile[];
  readonly keepGoing: boolean;
  readonly sweeper: LeftoverSweeper;
  readonly retryPolicy: RetryPolicy;
  warn(message: string): void;
  /** For a failure that costs one file. Throws it, unless the job is to keep going. */
  tolerate(error: unknown, outcome?: string): void;
}

export interface OpenArchive {
  /** Reads it from its start. */
  source: Source;
  size?: number;
  /** Missing unless it can seek. */
  stored?: Stored;
  /** For a file. */
  id?: FileId;
  close: () => void;
}

/** Where an archive goes. */
export interface Target {
  output: Output;
  /** The files that are, or are about to be replaced by, the archive. */
  ids: FileId[];
  /** A target that can make use of it is told about how large the archive will be. */
  expect?(size: number): void;
  commit(): Promise<void>;
  /** Leaves the place as it was, but for what has gone down a pipe. After `commit` it does nothing. */
  abort(): Promise<void>;
}

/** What replacing an archive leaves behind, or may lose. */
export interface Caveats {
  /** The bucket still holds the old version. */
  oldVersionKept?: true;
  /** An object lock keeps that version from being deleted. */
  oldVersionLocked?: true;
  /** The object may have had a lock that cannot be read, which the new version lacks. */
  lockMayBeLost?: true;
}

/** An open archive whose place a new one can take, with the same attributes. */
export interface Replaceable extends OpenArchive {
  /** The target's `commit` fails if the archive has changed since it was opened. */
  replacement(): Promise<Target> | Target;
  /** Fails wherever `replacement` is sure to, and changes nothing. */
  rehearse(): Promise<void> | void;
  /** Known after either of those. */
  caveats: Caveats;
  /** Present if the store may be able to copy most of the archive by itself. */
  head?: {
    /** The most bytes that are worth replacing in this way. */
    maxLength: number;
    /** Puts `head` in place of the first `length` bytes. Gives false, with no change, if it cannot. */
    replace(head: Buffer, length: number): Promise<boolean>;
  };
}

/** For an object that is written, as for the aws command. */
export interface ObjectOptions {
  storageClass?: string;
  /** "AES256", "aws:kms" or "aws:kms:dsse". */
  sse?: string;
  sseKmsKeyId?: string;
}

export interface WriteOptions extends ObjectOptions {
  /** For an object: the user's limit on the archive's size. */
  maxUploadSize?: number;
  /** For uploads that run at the same time. */
  memory?: PartMemory;
  /** Replace what is there even if it is not an archive. */
  force?: boolean;
  /** Whether to end a caller's stream. Default true. */
  end?: boolean;
  /** A caller's stream is destroyed after a failure, as what it holds would not show that. */
  destroysOnFailure?: boolean;

  /** Nothing will be replaced after all. */
  dryRun?: boolean;
}

export interface FoundArchive {
  location: Location;
  /** Its path below the folder or prefix. */
  name?: string;
  size?: number;
  /** Set for a version that is not the current one. */
  versionId?: string;
  /** It stands for a store, or a part of one, that could not be listed. */
  failure?: EstreamError;
  /** Why it is no file that a store's job may read. */
  obstacle?: string;
  /** For a link to a file in the same store: that file's name. */
  twin?: string;
  /** It is a link to a folder, which could hold archives under any name. */
  isFolder?: boolean;
  /** A killed or running job has written it, so it may stop anywhere. */
  isUnfinished?: boolean;
}

/** A kind of place that holds archives. Each refuses, with the reason, what it cannot do. */
export interface Store<At> {
  open(at: At, job: JobContext, versionId?: string): Promise<OpenArchive> | OpenArchive;
  create(at: At, options: WriteOptions, job: JobContext): Promise<Target> | Target;
  openToReplace(at: At, options: WriteOptions, job: JobContext): Promise<Replaceable>;
  /** All that lies below a folder or a prefix, in order. With `everyVersion`, it takes one object too. */
  list?(at: At, everyVersion: boolean, job: JobContext): Promise<FoundArchive[]> | FoundArchive[];
}

export function cannotReplaceInPlace(): never {
  throw new EstreamError("usage", "--in-place takes only regular files and s3:// objects");
}

/** A failed write cancels the job, and a cancelled job does not wait for a blocked write. */
export function outputOfJob(sink: Sink, control: JobControl): Output {
  const write = (chunks: Buffer[]): Promise<void> => control.race(() => sink.write(chunks));
  return new Output({ write, watch: sink.watch?.bind(sink) }, (failure) => control.stop(failure));
}

export function inTheWayError(label: string): EstreamError {
  return new EstreamError("exists", `${label} exists, and is not an archive`, {
    hint: "choose another name, or replace it with --force",
  });
}

export function changedError(label: string): EstreamError {
  return new EstreamError(
    "io",
    `${label} changed while it was being rekeyed, and was left as it is`,
  );
}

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
