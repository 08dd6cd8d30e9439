// Defines `Job`, which holds the state of one call of the library, and the options that all calls
// share.
import { accepting, checkOptionNames } from "../archive/options.js";
import { type KeyOptions, Keyring } from "../archive/read/keyring.js";
import { EstreamError, isArchiveFault, reword } from "../errors.js";
import { closeInput, closeOutput, type Input, muteErrors } from "../io/caller-streams.js";
import { JobControl, Queue } from "../io/job-control.js";
import { LeftoverSweeper } from "../store/file/atomic-file.js";
import { archiveLabel, locationName } from "../store/location.js";
import { RetryPolicy } from "../store/retry-policy.js";
import type {
  GuardedFile,
  JobContext,
  OpenArchive,
  Replaceable,
  Target,
  WriteOptions,
} from "../store/store.js";
import { checkObjectOptions, checkVersionId, type Place, storeFor } from "../store/stores.js";
import { LostAttributes } from "../system/attributes.js";
import { count } from "../text/messages.js";
import { UndoFailure } from "../tree/write/merge.js";

const PROGRESS_MS = 50;
const LEGACY_NAME = /inspect(-data)?\.[0-9a-f]{8}\.enc$/i;

/**
 * The path of an archive, "-" for stdin, a `URL` object with the scheme s3, https or http, or the
 * archive's bytes in any form that `Reader` takes.
 */
export type ArchiveInput = string | URL | Input;

export interface Progress {
  /** The number of input bytes read so far. */
  bytes: number;
  /** The size of the input. It is undefined if the size cannot be known, as for a pipe. */
  totalBytes: number | undefined;
  /**
   * The name of the stream that is being processed. It is raw text, so escape it before printing
   * it, and do not use it as a path.
   */
  name: string;
}

export interface JobOptions {
  /** Cancels the call, which then rejects with the signal's reason and leaves nothing behind. */
  signal?: AbortSignal;
  /** Called with the current progress, up to 20 times a second. */
  onProgress?: (progress: Progress) => void;
  /** Called with each warning that the command line would print. */
  onWarning?: (message: string) => void;
}

export interface VersionOptions {
  /** The version of an S3 object to read. The default is the current version. */
  versionId?: string;
}

/**
 * The hooks and state that the command line passes to a job under the `HOST` option. Callers of the
 * library have no host.
 */
export interface Host {
  /**
   * The files that no output may overwrite, such as the key files that the command line has read.
   */
  guarded: GuardedFile[];
  onStream: (name: string) => void;
  /** Hides the progress line while `needed` returns true. A later call replaces the condition. */
  holdProgress: (needed: () => boolean) => void;
  /**
   * True if stderr is a terminal or --verbose was given, in which case optional summaries are
   * printed.
   */
  isChatty: boolean;
  /** Prints an informational message, which is less serious than a warning. */
  onNote: (message: string) => void;
  /** Returns the error of a failed archive, with a hint added on what the user can do about it. */
  withHint: (error: EstreamError) => EstreamError;
  /** Called before work starts on each archive, when a job has several. */
  onArchive: () => void;
  /** Resolves once all results reported so far have been written to stdout. */
  delivered: () => Promise<void>;
}

export const HOST = Symbol("host");

/**
 * Returns the error with the archive's name in front of its message. An `io` error, or an error
 * about an input with no name, is returned unchanged.
 */
function naming(input: Place, error: unknown): unknown {
  const isNamed = typeof input === "string" || input instanceof URL;
  if (!isNamed || !(error instanceof EstreamError) || error.code === "io") return error;
  const message = `${archiveLabel(input)}: ${error.message}`;
  const mayBeLegacy =
    isArchiveFault(error) && LEGACY_NAME.test(locationName(input)) && (error.offset ?? 3) <= 2;
  const legacyHint =
    "this looks like an older MinIO dump, which holds only ciphertext: estream unpack -i takes the 72-digit key that mc printed";
  return reword(error, message, { hint: mayBeLegacy ? legacyHint : error.hint });
}

/**
 * The arguments of the library call that a job runs. If `input` or `output` is a stream of the
 * caller's, the job closes it in every case, even if the options are refused.
 */
interface Call {
  /**
   * The name of the TypeScript interface that the options are checked against. It is set only if
   * the options come from a caller of the library.
   */
  type?: string;
  input?: unknown;
  output?: unknown;
}

type AllJobOptions = JobOptions &
  VersionOptions & { keepGoing?: boolean; end?: boolean; [HOST]?: Host };

function checkJobOptions(options: JobOptions, type: string | undefined): void {
  if (type) checkOptionNames(options, type);
  const { signal, onProgress, onWarning } = options;
  if (![onProgress, onWarning].every((value) => value === undefined || typeof value === "function"))
    throw new EstreamError("usage", "onProgress and onWarning must be functions");
  if (signal !== undefined && typeof signal?.addEventListener !== "function")
    throw new EstreamError("usage", "signal must be an AbortSignal");
}

/**
 * The state of one call of the library. A job reports progress and warnings, can be cancelled, and
 * at its end closes its archive and aborts any output that was not committed.
 */
export class Job implements JobContext {
  readonly control = new JobControl();
  readonly attributes: LostAttributes;
  readonly sweeper: LeftoverSweeper;
  readonly retryPolicy: RetryPolicy;
  /**
   * A queue that runs key decryptions and reports one at a time. Decrypting a key may prompt on the
   * terminal, which a report must not interrupt, or need 256 MiB for scrypt, which must not happen
   * several times at once.
   */
  readonly terminal: Queue;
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
  private opened: { place: Place; archive: OpenArchive } | undefined;
  private target: Target | undefined;
  private keys: Keyring | undefined;

  /** Whoever constructs a job must call `end` on it, even after a failure. `Job.run` does both. */
  constructor(
    private readonly options: AllJobOptions,
    private readonly call: Call,
    private readonly parent?: Job,
  ) {
    [call.input, call.output].forEach(muteErrors);
    accepting(
      () => checkJobOptions(options, call.type),
      () => this.closeUnopened(),
    );
    const { signal, onProgress } = options;
    this.host = options[HOST];
    this.attributes = parent?.attributes ?? new LostAttributes();
    this.sweeper = parent?.sweeper ?? new LeftoverSweeper();
    this.retryPolicy = parent?.retryPolicy ?? new RetryPolicy((message) => this.warn(message));
    this.terminal = parent?.terminal ?? new Queue();
    this.guarded = [...((parent ?? this.host)?.guarded ?? [])];
    this.keepGoing = options.keepGoing ?? false;
    if (signal?.aborted) this.onAbort();
    signal?.addEventListener("abort", this.onAbort);
    if (onProgress) this.timer = setInterval(() => this.reportProgress(), PROGRESS_MS).unref();
  }

  /**
   * Runs `work` in a new job, ends the job, and returns the result. Throws `incomplete` if
   * `tolerate` let the work go on past an error.
   */
  static async run<T>(options: JobOptions, call: Call, work: (job: Job) => Promise<T>): Promise<T> {
    return new Job(options, call).run(work);
  }

  /**
   * Runs `work` in a child job, such as the job for one archive of many. The child can fail without
   * ending this job, and the bytes that it reads count toward this job's progress.
   */
  async runPart<T>(
    onWarning: (message: string) => void,
    work: (part: Job) => Promise<T>,
  ): Promise<T> {
    const part = new Job({ onWarning, signal: this.options.signal }, {}, this);
    this.parts.add(part);
    try {
      return await part.run(work);
    } finally {
      this.parts.delete(part);
      this.control.bytesRead += part.control.bytesRead;
    }
  }

  /**
   * Opens the job's archive for reading. The job closes it at the end, and adds its name to later
   * errors.
   */
  async open(place: Place, versionId = this.options.versionId): Promise<OpenArchive> {
    checkVersionId([place], versionId);
    return this.own(place, await storeFor(place).open(place, this, versionId));
  }

  async openToReplace(place: Place, options: WriteOptions): Promise<Replaceable> {
    checkObjectOptions(place, options);
    return this.own(place, await storeFor(place).openToReplace(place, options, this));
  }

  create(place: Place, options: WriteOptions): Promise<Target> {
    checkObjectOptions(place, options);
    return this.writeTo(storeFor(place).create(place, options, this));
  }

  /**
   * Registers `target` as the job's output and returns it. When the job ends, it aborts the target
   * unless the target has been committed.
   */
  async writeTo(target: Promise<Target> | Target): Promise<Target> {
    return (this.target = await target);
  }

  /**
   * Returns a keyring with the caller's keys. If the job is cancelled, the keyring stops waiting
   * for the caller's key callbacks.
   */
  keyring(options: KeyOptions): Keyring {
    const { control } = this;
    const { keys, unwrap, unwrapAny, passphrase } = options;
    const racing = {
      keys: typeof keys === "function" ? control.racing(keys) : keys,
      unwrap: unwrap && control.racing(unwrap),
      unwrapAny: unwrapAny && control.racing(unwrapAny),
      passphrase: typeof passphrase === "function" ? control.racing(passphrase) : passphrase,
    };
    return (this.keys = new Keyring({ ...options, ...racing }, this.terminal));
  }

  /**
   * Warns if the caller supplied keys and none of them decrypted anything. Call it when the job
   * succeeds, because the user could otherwise take the success as proof that the keys are right.
   */
  warnOfUselessKeys(): void {
    if (this.keys?.opensNothing) this.warn("the keys given open nothing");
  }

  warn(message: string): void {
    this.callBack(() => this.options.onWarning?.(message));
  }

  note(message: string): void {
    this.host?.onNote(message);
  }

  readonly working = (name: string): void => {
    this.name = name;
    this.host?.onStream(name);
    if (!this.reported) this.reportProgress();
  };

  /**
   * Handles an error that affects only one file. With `keepGoing` it warns and counts the file, and
   * `outcome` says what became of it. Otherwise it throws the error, with a hint about
   * --keep-going.
   */
  tolerate(error: unknown, outcome = "left out"): void {
    this.control.check();
    if (!(error instanceof EstreamError)) throw error;
    if (!this.keepGoing) {
      const hints = [error.hint, "--keep-going continues with the other files, and exits 6"];
      throw reword(error, error.message, { hint: hints.filter(Boolean).join("; ") });
    }
    this.tolerated++;
    this.warn(`${error.message} (${outcome})`);
  }

  /**
   * Reports the final progress, and throws if the job has been cancelled. Call it just before
   * committing a result, because the progress callback may itself cancel the job.
   */
  lastCheck(): void {
    this.reportProgress();
    this.control.check();
  }

  /**
   * Returns the error that the caller should see for `error`. For a cancelled job that is the
   * reason for the cancellation, unless undoing the job's changes failed. Otherwise it is `error`
   * with the archive's name added.
   */
  explain(error: unknown): unknown {
    if (this.cancelled && !(error instanceof UndoFailure)) return this.cancelled.reason;
    return this.opened ? naming(this.opened.place, error) : error;
  }

  async end(): Promise<void> {
    this.closeUnopened();
    this.opened?.archive.close();
    await this.target?.abort();
    clearInterval(this.timer);
    this.options.signal?.removeEventListener("abort", this.onAbort);
    const { warning } = this.attributes;
    if (warning && !this.parent) this.warn(warning);
  }

  private async run<T>(work: (job: Job) => Promise<T>): Promise<T> {
    let result: T;
    try {
      result = await work(this);
      this.warnOfUselessKeys();
    } catch (error) {
      throw this.explain(error);
    } finally {
      await this.end();
    }
    if (this.tolerated === 0) return result;
    const message = `done, except for ${count(this.tolerated, "file")} named in the warnings`;
    throw new EstreamError("incomplete", message);
  }

  private own<Archive extends OpenArchive>(place: Place, archive: Archive): Archive {
    this.opened = { place, archive };
    this.totalBytes ??= archive.size;
    return archive;
  }

  private closeUnopened(): void {
    if (!this.opened) closeInput(this.call.input);
    if (!this.target) closeOutput(this.call.output, this.options);
  }

  private reportProgress(): void {
    const { name, totalBytes, reported } = this;
    // A reader may read ahead, or read the index before the rest. The count can therefore exceed
    // the total a little, so we cap it.
    const read = [this, ...this.parts].reduce((sum, { control }) => sum + control.bytesRead, 0);
    const bytes = Math.min(read, totalBytes ?? Infinity);
    if (reported?.bytes === bytes && reported.name === name) return;
    this.reported = { bytes, totalBytes, name };
    this.callBack(() => this.options.onProgress?.({ bytes, totalBytes, name }));
  }

  private readonly onAbort = (): void => this.cancel(this.options.signal?.reason);

  private cancel(reason: unknown): void {
    this.cancelled ??= { reason };
    this.control.stop(new EstreamError("io", "the job was cancelled"));
    this.retryPolicy.end();
    for (const part of this.parts) part.cancel(reason);
  }

  /**
   * Runs one of the caller's callbacks. If it throws, the job is cancelled with that error as the
   * reason.
   */
  private callBack(call: () => void): void {
    try {
      call();
    } catch (error) {
      this.cancel(error);
    }
  }
}
