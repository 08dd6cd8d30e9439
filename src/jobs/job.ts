import { EstreamError, reword } from "../errors.js";
import { JobControl } from "../io/job-control.js";
import type { GuardedFile, JobContext } from "../store/store.js";
import { LostAttributes } from "../system/attributes.js";
import { count } from "../text/messages.js";
import { UndoFailure } from "../tree/write/merge.js";

const PROGRESS_MS = 50;

export interface Progress {
  /** How much of the input has been read. */
  bytes: number;
  /** Undefined where that cannot be known, as for a pipe. */
  totalBytes: number | undefined;
  /** The stream that is being worked on. Not a safe path, and not escaped. */
  name: string;
}

export interface JobOptions {
  /** Cancels the call, which then rejects with the signal's reason and leaves nothing behind. */
  signal?: AbortSignal;
  /** Is called up to 20 times a second. */
  onProgress?: (progress: Progress) => void;
  /** Is told what the command would print as a warning. */
  onWarning?: (message: string) => void;
}

/** What only the command line adds to a job's options. */
export interface Host {
  /** The files that it has read keys from. */
  guarded: GuardedFile[];
  onStream: (name: string) => void;
  /** Hides the progress line for as long as `needed` says, or until the next call. */
  holdProgress: (needed: () => boolean) => void;
}

export const HOST = Symbol("host");

/** Gives an option that takes one string or several as a list, and refuses any other value. */
export function listOf(value: string | readonly string[] | undefined, what: string): string[] {
  const list: unknown[] = value === undefined ? [] : [value].flat();
  if (list.every((item) => typeof item === "string")) return list;
  throw new EstreamError("usage", `${what} must be a string or a list of strings`);
}

/** Throws if more than one of these options is in force. */
export function refuseTogether(options: Record<string, unknown>): void {
  const given = Object.keys(options).filter((name) => options[name]);
  if (given.length < 2) return;
  throw new EstreamError("usage", `${given[0]} cannot be used with ${given[1]}`);
}

/** The progress, warnings and cancellation of one library call. */
export class Job implements JobContext {
  readonly control = new JobControl();
  readonly guarded: GuardedFile[];
  readonly keepGoing: boolean;
  readonly host: Host | undefined;
  totalBytes: number | undefined;
  private name = "";
  private reported: Progress | undefined;
  private tolerated = 0;
  private readonly timer: NodeJS.Timeout | undefined;
  private cancelled: { reason: unknown } | undefined;
  private readonly parts = new Set<Job>();

  constructor(
    private readonly options: JobOptions & { keepGoing?: boolean; [HOST]?: Host },
    readonly attributes = new LostAttributes(),
  ) {
    const { signal, onProgress, onWarning } = options;
    const isCallback = (value: unknown): boolean =>
      value === undefined || typeof value === "function";
    if (!isCallback(onProgress) || !isCallback(onWarning)) {
      throw new EstreamError("usage", "onProgress and onWarning must be functions");
    }
    if (signal !== undefined && typeof signal?.addEventListener !== "function") {
      throw new EstreamError("usage", "signal must be an AbortSignal");
    }
    this.host = options[HOST];
    this.guarded = [...(this.host?.guarded ?? [])];
    this.keepGoing = options.keepGoing ?? false;
    if (signal?.aborted) this.onAbort();
    signal?.addEventListener("abort", this.onAbort);
    if (onProgress) this.timer = setInterval(() => this.reportProgress(), PROGRESS_MS).unref();
  }

  static async run<T>(options: JobOptions, work: (job: Job) => Promise<T>): Promise<T> {
    const job = new Job(options);
    try {
      const result = await work(job);
      job.requireComplete();
      return result;
    } catch (error) {
      throw job.explain(error);
    } finally {
      job.end();
    }
  }

  /** Runs work that can fail by itself, such as one archive of many. Its progress counts as ours. */
  async runPart<T>(
    onWarning: (message: string) => void,
    work: (part: Job) => Promise<T>,
  ): Promise<T> {
    const part = new Job({ onWarning }, this.attributes);
    part.guarded.push(...this.guarded);
    this.parts.add(part);
    try {
      return await work(part);
    } finally {
      this.parts.delete(part);
      this.control.bytesRead += part.control.bytesRead;
    }
  }

  warn(message: string): void {
    this.callBack(() => this.options.onWarning?.(message));
  }

  working(name: string): void {
    this.name = name;
    this.host?.onStream(name);
    if (!this.reported) this.reportProgress();
  }

  tolerate(error: unknown, outcome = "left out"): void {
    this.control.check();
    if (!(error instanceof EstreamError)) throw error;
    if (!this.keepGoing) {
      const hints = [error.hint, "--keep-going goes on with the rest, and exits 6"];
      throw reword(error, error.message, { hint: hints.filter(Boolean).join("; ") });
    }
    this.tolerated++;
    this.warn(`${error.message} (${outcome})`);
  }

  reportProgress(): void {
    const { name, totalBytes, reported } = this;
    // A reader may look ahead, or at the index first, and so read a little more than the total.
    const read = [this, ...this.parts].reduce((sum, { control }) => sum + control.bytesRead, 0);
    const bytes = Math.min(read, totalBytes ?? Infinity);
    if (reported?.bytes === bytes && reported.name === name) return;
    this.reported = { bytes, totalBytes, name };
    this.callBack(() => this.options.onProgress?.({ bytes, totalBytes, name }));
  }

  /** A cancelled job fails for the reason that its caller gave. */
  explain(error: unknown): unknown {
    return this.cancelled && !(error instanceof UndoFailure) ? this.cancelled.reason : error;
  }

  end(): void {
    clearInterval(this.timer);
    this.options.signal?.removeEventListener("abort", this.onAbort);
    const { warning } = this.attributes;
    if (warning) this.warn(warning);
  }

  private requireComplete(): void {
    if (this.tolerated === 0) return;
    throw new EstreamError(
      "incomplete",
      `done, but for ${count(this.tolerated, "file")} named in the warnings`,
    );
  }

  private readonly onAbort = (): void => this.cancel(this.options.signal?.reason);

  private cancel(reason: unknown): void {
    this.cancelled ??= { reason };
    this.control.stop(new EstreamError("io", "the job was cancelled"));
  }

  /** A callback that throws cancels the job. */
  private callBack(call: () => void): void {
    try {
      call();
    } catch (error) {
      this.cancel(error);
    }
  }
}
