import type { Pace } from "../io/pace.js";
import type { GuardedFile } from "./archive-target.js";
import type { Trimmings } from "./trimmings.js";

/** What the work on files needs from the job that it is part of. */
export interface JobContext {
  readonly pace: Pace;
  readonly trimmings: Trimmings;
  /** Grows as inputs are opened. */
  readonly guarded: GuardedFile[];
  readonly keepGoing: boolean;
  warn(message: string): void;
  /** For a failure that costs one file. Throws it, unless the job is to keep going. */
  tolerate(error: unknown, outcome?: string): void;
}
