import type { JobControl } from "../io/job-control.js";
import type { FileId } from "../system/paths.js";
import type { LostAttributes } from "../system/lost-attributes.js";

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
