// Uploads one object, which appears on the server only at `complete` or `put`. Much of this file deals
// with that last request: if its answer is lost, the object may exist although the request failed.
import { createHash } from "node:crypto";
import { setMaxListeners } from "node:events";
import { EstreamError, reword } from "../../errors.js";
import { nextTurn } from "../../io/job-control.js";
import { lazy } from "../../runtime.js";
import { onInterrupt } from "../../system/cleanup.js";
import { quote } from "../../text/messages.js";
import { networkTimeout } from "../http/network.js";
import { locationName, s3Address, type S3Address } from "../location.js";
import { TransientFailure } from "../retry-policy.js";
import type { JobContext, WriteOptions } from "../store.js";
import { type InputOf, type OutputOf, send, type Sending } from "./client.js";
import { isUnsupported, refusalIn } from "./errors.js";

export const MAX_PARTS = 10_000;
/** The smallest size that S3 allows for any part but the last. */
export const MIN_PART_SIZE = 5 << 20;
export const MAX_PART_SIZE = 5 * 2 ** 30;
/**
 * The pauses between looks for the object while the last request is in doubt. They come to about 8 s.
 * Each look is a request of its own, so any outage of the server is waited out on top of that.
 */
const PAUSES_IN_DOUBT_MS = [500, 1000, 2000, 4000];

/** The settings that are sent when an object is created, such as its content type and tags. */
export type ObjectSettings = Omit<InputOf<"CreateMultipartUpload">, keyof S3Address>;

/** The bytes of one part, in order, with the MD5 digest of them all. */
export interface Part {
  blocks: Buffer[];
  md5: Buffer;
}

/** What the server says of the object that it has made. */
type Receipt = Pick<OutputOf<"CompleteMultipartUpload">, "ETag" | "Location" | "VersionId">;

type Conditions = (string | undefined)[];

/** The object that an upload is to replace, if that must not have changed meanwhile. */
interface Predecessor {
  etag: string;
  /**
   * Whether the new object's storage class was copied from this object, and not chosen by the user.
   */
  givesClass: boolean;
  mayBeVersioned: boolean;
  /** Throws if the object has changed since it was read. */
  check(): Promise<void>;
  /** Called once the new object is in its place. */
  afterReplacing(etag: string, versionId: string | undefined): Promise<void>;
}

export function md5(bytes: Buffer): Buffer {
  return createHash("md5").update(bytes).digest();
}

export function bareEtag(etag = ""): string {
  return etag.replace(/^W\/|"/g, "");
}

/**
 * Returns `settings`, with the storage class and encryption replaced by any that the user chose.
 */
export function withChoices(settings: ObjectSettings, options: WriteOptions): ObjectSettings {
  const { storageClass, sseKmsKeyId, sse = sseKmsKeyId && "aws:kms" } = options;
  return {
    ...settings,
    ...(storageClass && { StorageClass: storageClass }),
    ...(sse && { ServerSideEncryption: sse }),
    ...(sse && !sse.startsWith("aws:kms") && { SSEKMSKeyId: undefined }),
    ...(sse && sse !== "aws:kms" && { BucketKeyEnabled: undefined }),
    ...(sseKmsKeyId && { SSEKMSKeyId: sseKmsKeyId }),
  } as ObjectSettings;
}

/**
 * Returns the values of If-Match to try next, after the server refused the first value although the
 * object has not changed. A value of undefined means sending no condition, and is used only if the
 * server says that it does not support conditions.
 */
function conditionsAfter(error: unknown, [first, ...rest]: Conditions): Conditions {
  if (first !== undefined && isUnsupported(error)) return [undefined];
  const refusal = refusalIn(error);
  return refusal?.status === 412 || refusal?.name === "InvalidArgument" ? rest : [];
}

export class Upload {
  readonly label: string;
  readonly address: S3Address;
  /** The ETag of each part, in order. */
  readonly etags: string[] = [];
  private readonly action: string;
  /** How to send a request whose answer we need even if the job stops. */
  private readonly toTheEnd: Sending;
  private readonly stopped = new AbortController();
  /**
   * The warnings that must reach the user even after a signal, which suppresses the job's own
   * messages.
   */
  private readonly warnings: string[] = [];
  private readonly cancelCleanup = onInterrupt(() => this.interrupt());
  private started: Promise<string> | undefined;
  private publishing: Promise<void> | undefined;
  private isAwaitingReceipt = false;
  private isPublished = false;
  /** A last request got neither a receipt nor a refusal, so the server may still be at work on it. */
  private isInDoubt = false;
  /** The object that the answer to `put` says was made. It is set only if that ETag is not our MD5. */
  private claim: { etag: string; size: number } | undefined;

  constructor(
    url: URL,
    private readonly job: JobContext,
    private settings: ObjectSettings,
    private readonly predecessor?: Predecessor,
  ) {
    this.address = s3Address(url);
    this.label = quote(locationName(url));
    this.action = `cannot write ${this.label}`;
    this.toTheEnd = { action: this.action, job, outlivesJob: true };
    // Each part that is being sent adds a listener to this signal, so Node's limit on listeners is
    // lifted.
    setMaxListeners(0, this.stopped.signal);
  }

  async sendPart(index: number, { blocks, md5 }: Part): Promise<void> {
    const ContentLength = blocks.reduce((sum, block) => sum + block.length, 0);
    const content = { ContentLength, ContentMD5: md5.toString("base64") };
    const { ETag } = await this.forPart(index, (part, how) =>
      send("UploadPart", { ...part, ...content }, { ...how, body: blocks }),
    );
    this.etags[index] = ETag ?? md5.toString("hex");
  }

  /** Has the server fill a part from the object as it is now. Returns false if it did not. */
  async copyPart(index: number, start: number, end: number, ifMatch?: string): Promise<boolean> {
    const { Bucket, Key } = this.address;
    const source = {
      CopySource: `${Bucket}/${Key.split("/").map(encodeURIComponent).join("/")}`,
      CopySourceRange: `bytes=${start}-${end - 1}`,
      CopySourceIfMatch: ifMatch,
    };
    const { CopyPartResult: result } = await this.forPart(index, (part, how) =>
      send("UploadPartCopy", { ...part, ...source }, how),
    );
    if (result?.ETag) this.etags[index] = result.ETag;
    return Boolean(result?.ETag);
  }

  /** Completes the multipart upload, which joins the parts into the object. */
  async complete(): Promise<void> {
    const Parts = this.etags.map((ETag, index) => ({ ETag, PartNumber: index + 1 }));
    const request = { ...this.address, UploadId: await this.id(), MultipartUpload: { Parts } };
    const digests = Buffer.from(this.etags.map((etag) => bareEtag(etag)).join(""), "hex");
    const etag = this.predecessor?.etag;
    const conditions = [etag, etag && bareEtag(etag)];
    await this.publish(
      `${md5(digests).toString("hex")}-${Parts.length}`,
      conditions,
      (IfMatch, how) => send("CompleteMultipartUpload", { ...request, IfMatch }, how),
    );
  }

  /** Makes a small object, in one request if the server allows. */
  async put(part: Part): Promise<void> {
    try {
      await this.putAtOnce(part);
    } catch (error) {
      // Where versions are kept, Ceph fails any condition on a PUT, but not on a completion.
      const isRefused = refusalIn(error)?.status === 412 && !this.isPublished;
      if (!isRefused || !this.predecessor?.mayBeVersioned) throw error;
      this.publishing = undefined;
      await this.sendPart(0, part);
      await this.complete();
    }
  }

  private putAtOnce({ blocks, md5 }: Part): Promise<void> {
    const bytes = blocks.length === 1 ? blocks[0] : Buffer.concat(blocks);
    const request = { ...this.address, Body: bytes, ContentMD5: md5.toString("base64") };
    const expectedEtag = md5.toString("hex");
    const etag = this.predecessor?.etag;
    // Ceph refuses this condition with the ETag in quotes, and R2 refuses it without them.
    return this.publish(expectedEtag, [etag && bareEtag(etag), etag], async (IfMatch, how) => {
      const receipt = await send("PutObject", { ...this.settings, ...request, IfMatch }, how);
      const given = bareEtag(receipt.ETag);
      if (given === expectedEtag) return receipt;
      if (given === "" || given === bareEtag(etag)) return {};
      this.claim = { etag: given, size: bytes.length };
      return (await this.confirmClaim()) ? receipt : {};
    });
  }

  /** Frees the parts, which are charged for. If the last request has been sent, it first waits for the outcome. */
  readonly abort = lazy(async (): Promise<void> => {
    this.stopped.abort();
    const { ended, grace } = this.job.retryPolicy;
    await this.publishing?.catch(({ message }: Error) => {
      // This error is shown as a warning, because a cancelled job reports why it was cancelled, and
      // would never report this error.
      if (ended.aborted && (this.isInDoubt || this.isPublished)) this.warn(message);
      else this.warnings.push(message);
    });
    const UploadId = await (this.isPublished ? undefined : this.started)?.catch(
      ({ message }: Error) => {
        if (grace.failure) this.warn(`${message}, so an unfinished upload may be left there`);
        return undefined;
      },
    );
    const action = `cannot abort the upload to ${this.label}`;
    const how = { ...this.toTheEnd, action };
    try {
      // If an abort overlaps the completion, Ceph replaces the object and then deletes its content.
      if (UploadId && this.isInDoubt)
        throw new EstreamError("io", `${action} while the server may be completing it`);
      if (UploadId) await send("AbortMultipartUpload", { ...this.address, UploadId }, how);
    } catch (error) {
      if (/^NoSuch(Upload|Bucket)$/.test(refusalIn(error)?.name ?? "")) return;
      const { message } = error as EstreamError;
      this.warn(
        `${message}; its parts take up space until the upload ${quote(UploadId!)} is aborted`,
      );
    } finally {
      this.cancelCleanup();
    }
  });

  private warn(message: string): void {
    this.warnings.push(message);
    this.job.warn(message);
  }

  private async interrupt(): Promise<string[]> {
    // The process may end before the server answers, so the warning is given at once.
    if (this.isAwaitingReceipt) {
      const caution = this.started ? "do not abort its upload yet, which could destroy it; " : "";
      this.job.warn(
        `the server may still write or replace ${this.label}; ${caution}${this.adviceInDoubt()}`,
      );
    }
    this.job.retryPolicy.end();
    await this.abort();
    return this.warnings;
  }

  private checkRunning(): void {
    this.job.control.check();
    if (this.stopped.signal.aborted) throw new EstreamError("io", `${this.action}: interrupted`);
  }

  /**
   * Removes the copied storage class from the settings if the server refused it, and returns
   * whether to try again. MinIO reports an object's lifecycle tier as its class, but does not
   * accept that name in an upload.
   */
  private dropsClassAfter(error: unknown): boolean {
    const { StorageClass, ...others } = this.settings;
    const isRefused = refusalIn(error)?.name === "InvalidStorageClass";
    if (!isRefused || !StorageClass || !this.predecessor?.givesClass) return false;
    this.settings = others;
    this.job.warn(
      `${this.label} gets the default storage class, as the server does not write to ${quote(StorageClass)}`,
    );
    return true;
  }

  /**
   * Starts the multipart upload and returns its id. The request goes on even if the job stops,
   * because the id in its answer is needed to abort the upload.
   */
  private async start(): Promise<string> {
    const request = { ...this.settings, ...this.address };
    const how = { ...this.toTheEnd, beforeRetry: () => this.checkRunning() };
    try {
      const { UploadId } = await send("CreateMultipartUpload", request, how);
      if (UploadId) return UploadId;
    } catch (error) {
      if (this.dropsClassAfter(error)) return this.start();
      throw error;
    }
    throw new EstreamError("io", `${this.action}: the server did not start an upload`);
  }

  private id(): Promise<string> {
    this.checkRunning();
    return (this.started ??= this.start());
  }

  private async forPart<T>(
    index: number,
    request: (
      part: S3Address & { UploadId: string; PartNumber: number },
      how: Sending,
    ) => Promise<T>,
  ): Promise<T> {
    const part = { ...this.address, UploadId: await this.id(), PartNumber: index + 1 };
    const { action, job, stopped } = this;
    return request(part, { action, job, signal: stopped.signal });
  }

  private fitsClaim({ ETag, ContentLength }: OutputOf<"HeadObject">): boolean {
    return bareEtag(ETag) === this.claim?.etag && ContentLength === this.claim.size;
  }

  /**
   * Checks that the object which the answer to `put` described really exists. An ETag that is not
   * our MD5 is normal with KMS encryption, but it could also belong to a web page that a gateway
   * sent.
   */
  private async confirmClaim(): Promise<boolean> {
    try {
      return this.fitsClaim(await send("HeadObject", this.address, this.toTheEnd));
    } catch (error) {
      // With write-only credentials we must trust the answer. A rekey can read, so its 403 is a failure.
      return refusalIn(error)?.status === 403 && !this.predecessor;
    }
  }

  /** Returns the stored object if it is the one that we made. While that is in doubt, it is given time to appear. */
  private async findPublished(etag: string): Promise<OutputOf<"HeadObject"> | undefined> {
    for (const pause of [0, ...(this.isInDoubt ? PAUSES_IN_DOUBT_MS : [])]) {
      if (pause > 0) await this.job.retryPolicy.pause(Math.min(pause, networkTimeout()));
      try {
        const now = await send("HeadObject", this.address, this.toTheEnd);
        if (bareEtag(now.ETag) === etag || this.fitsClaim(now)) return now;
      } catch (error) {
        if (refusalIn(error)?.status !== 404) break;
      }
    }
    return undefined;
  }

  private adviceInDoubt(): string {
    const { Tagging } = this.settings;
    const tags = Tagging ? `, and that it still has the tags ${quote(Tagging)}` : "";
    return `once the server has had time to finish, check the object with estream verify${tags}`;
  }

  private inDoubtError(error: EstreamError): EstreamError {
    return reword(error, `${error.message}; the object may or may not have been written`, {
      hint: this.adviceInDoubt(),
      // The cause is removed, so that a caller does not mistake this for a refusal and start
      // another upload.
      cause: undefined,
    });
  }

  /** Sends the last request. It outlives the job, or we could not tell the user what became of the object. */
  private async publish(
    expectedEtag: string,
    conditions: Conditions,
    request: (ifMatch: string | undefined, how: Sending) => Promise<Receipt>,
  ): Promise<void> {
    const { predecessor, action } = this;
    let wasRetried = false;
    const proceed = (): void => {
      this.checkRunning();
      this.isAwaitingReceipt = true;
    };
    const how: Sending = {
      ...this.toTheEnd,
      onFailure: (leavesDoubt) => (this.isAwaitingReceipt = this.isInDoubt ||= leavesDoubt),
      beforeRetry: async () => {
        wasRetried = true;
        await predecessor?.check().catch((error) => {
          // The check may have seen the result of our own earlier attempt, so the error does not
          // claim that someone else changed the object.
          const isUnclear = this.isInDoubt && !(error as EstreamError).reason;
          throw isUnclear
            ? new EstreamError("io", `${action}: the server did not confirm the write`)
            : error;
        });
        proceed();
      },
    };
    const attempt = async (left: Conditions): Promise<Receipt> => {
      proceed();
      try {
        const receipt = await request(left[0], how);
        // The SDK treats any 200 that it can parse as success, so we also require an ETag or a
        // Location. An empty ETag counts, because Ceph sends one.
        if (receipt.ETag !== undefined || receipt.Location !== undefined) return receipt;
        this.isInDoubt = true;
        throw new EstreamError("io", `${action}: the server answered, but not as S3 does`);
      } catch (error) {
        // A server that rejects the If-Match header as unsupported cannot have carried out an
        // earlier attempt with that header either.
        if (left[0] && /^(InvalidArgument|NotImplemented)$/.test(refusalIn(error)?.name ?? ""))
          this.isAwaitingReceipt = this.isInDoubt = false;
        // If an answer was lost, the retry can fail although the object was written, so we look for
        // an object with our ETag. After a plain refusal we do not, because such an object would be
        // an older one with the same bytes. A rekey always looks: its bytes always differ from the
        // old ones, and a gateway may have sent its request twice.
        const mayBeThere =
          this.isInDoubt ||
          wasRetried ||
          error instanceof TransientFailure ||
          predecessor !== undefined;
        const published = mayBeThere && (await this.findPublished(expectedEtag));
        if (published) return published;
        if (this.isInDoubt) throw this.inDoubtError(error as EstreamError);
        await predecessor?.check();
        const next = this.dropsClassAfter(error) ? left : conditionsAfter(error, left);
        if (next.length === 0) throw error;
        return attempt(next);
      }
    };
    await predecessor?.check();
    // Ctrl-C also kills the program that pipes data to us, which looks like a normal end of input.
    // So let any pending signal handler run before the object is published.
    await nextTurn().then(nextTurn);
    this.checkRunning();
    this.publishing = attempt([...new Set(conditions)])
      .finally(() => (this.isAwaitingReceipt = false))
      .then(({ ETag, VersionId }) => {
        this.isPublished = true;
        return predecessor?.afterReplacing(bareEtag(ETag) || expectedEtag, VersionId);
      });
    await this.publishing;
    this.cancelCleanup();
  }
}
