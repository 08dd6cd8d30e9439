import { EstreamError } from "../errors.js";
import type { JobControl } from "../io/job-control.js";
import { Output, type Sink } from "../io/output.js";
import type { FileId } from "../system/paths.js";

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

export function notAnArchiveError(label: string): EstreamError {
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
