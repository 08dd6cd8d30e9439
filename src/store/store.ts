import { EstreamError } from "../errors.js";
import type { JobControl } from "../io/job-control.js";
import { Output, type Sink } from "../io/output.js";
import type { ClosableSource } from "../io/source.js";
import type { LostAttributes } from "../system/attributes.js";
import type { FileId } from "../system/paths.js";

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
  warn(message: string): void;
  /** For a failure that costs one file. Throws it, unless the job is to keep going. */
  tolerate(error: unknown, outcome?: string): void;
}

/** Where an archive goes. */
export interface ArchiveTarget {
  output: Output;
  /** The files that are, or are about to be replaced by, the archive. */
  ids: FileId[];
  /** A target that can make use of it is told about how large the archive will be. */
  expect?(size: number): void;
  commit(): Promise<void>;
  /** Call after a failure. What has gone down a pipe stays, and a caller's stream is destroyed. */
  abandon(): Promise<void>;
  /** As `abandon`, but ends a stream normally. Use it when the archive ends with an error block. */
  discard(): Promise<void>;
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

/** An open archive whose place a new one can take, with the same attributes. */
export interface Replaceable {
  /** Reading it a second time costs a second download. */
  isRemote: boolean;
  /** Set by a replacement, if the store goes on holding what was replaced. */
  keepsOldVersion?: boolean;
  /** Reads it again from its start. */
  reread(): ClosableSource;
  /** The target's `commit` fails if the archive has changed since it was opened. */
  openTarget(): Promise<ArchiveTarget> | ArchiveTarget;
  /** Present if the store may be able to copy most of the archive by itself. */
  head?: {
    /** The most bytes that are worth replacing in this way. */
    maxLength: number;
    /** Puts `head` in place of the first `length` bytes. Gives false, with no change, if it cannot. */
    replace(head: Buffer, length: number): Promise<boolean>;
  };
}
