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

export interface VersionOptions {
  /** Read this version of an object in a bucket, in place of the current one. */
  versionId?: string;
}

/** What only the command line adds to a job's options. */
export interface Host {
  /** The files that it has read keys from. */
  guarded: GuardedFile[];
  onStream: (name: string) => void;
  /** Hides the progress line for as long as `needed` says, or until the next call. */
  holdProgress: (needed: () => boolean) => void;
  /** Someone is watching, or has asked to be told more. */
  isChatty: boolean;
  /** For what is worth a line, but no warning. */
  onNote: (message: string) => void;
  /** Adds what the user can do about one archive's failure. */
  withHint: (error: EstreamError) => EstreamError;
  /** Is told before each of several archives. */
  onArchive: () => void;
  /** Resolves once all that has been reported is written out. */
  delivered: () => Promise<void>;
}

export const HOST = Symbol("host");

/** Says in an error which archive it is about. */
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

/** What a call was given. The job closes a caller's streams however it ends, even if it never starts. */
interface Call {
  /** The name of the options' interface, if they come from a caller of the library. */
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

/** One call of the library: its progress, warnings and cancellation, and all that it has opened. */
export class Job implements JobContext {
  readonly control = new JobControl();
  readonly attributes: LostAttributes;
  readonly sweeper: LeftoverSweeper;
  readonly retryPolicy: RetryPolicy;
  /** Opening a key may ask a question, or take 256 MiB for scrypt. So it takes turns with all reports. */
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

  /** Call `end` in every case, or use `run`. */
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

  static async run<T>(options: JobOptions, call: Call, work: (job: Job) => Promise<T>): Promise<T> {
    return new Job(options, call).run(work);
  }

  /** Runs work that can fail by itself, such as one archive of many. Its progress counts as ours. */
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

  /** Opens the job's archive, which errors name from then on. */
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

  /** Unless it has been committed by then, the target is aborted as the job ends. */
  async writeTo(target: Promise<Target> | Target): Promise<Target> {
    return (this.target = await target);
  }

  /** A keyring of the caller's keys. Once cancelled, the job stops waiting for key callbacks. */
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

  /** Call on success, which would otherwise pass for proof that the keys are right. */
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

  /** Call before a result is final. It reports the last progress, whose callback may still cancel. */
  lastCheck(): void {
    this.reportProgress();
    this.control.check();
  }

  /** A cancelled job fails for the reason that its caller gave. */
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
    const message = `done, but for ${count(this.tolerated, "file")} named in the warnings`;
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
    // A reader may look ahead, or at the index first, and so read a little more than the total.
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

  /** A callback that throws cancels the job. */
  private callBack(call: () => void): void {
    try {
      call();
    } catch (error) {
      this.cancel(error);
    }
  }
}
