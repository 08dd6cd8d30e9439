// The output for an s3:// target. It chooses the size of the parts, fills them as the archive is
// written, and hands them to an `Upload`.
import { createHash } from "node:crypto";
import { EstreamError, ioError } from "../../errors.js";
import type { Sink } from "../../io/output.js";
import { count } from "../../text/messages.js";
import { type JobContext, outputOfJob, type Target, type WriteOptions } from "../store.js";
import { type PartBuffer, PartMemory } from "./part-memory.js";
import { MAX_PART_SIZE, MAX_PARTS, type Part, type Upload } from "./upload.js";

const MiB = 2 ** 20;
const GiB = 2 ** 30;
/** The size limit for an archive of unknown length. With this limit, three parts fit in `OWN_MEMORY`. */
const DEFAULT_LIMIT = 500 * GiB;
const OWN_MEMORY = 160 * MiB;
const SMALLEST_PART = 8 * MiB;
const PARTS_AT_ONCE = 6;
/** The archive's first bytes, up to this many, are held back so that `expectedSize` can still be set. */
const MAX_OPENING = 64 << 10;

export function checkUploadLimit(limit: number | undefined): void {
  if (limit === undefined) return;
  if (Number.isInteger(limit) && limit > 0 && limit <= MAX_PARTS * MAX_PART_SIZE) return;
  throw new EstreamError("usage", "--max-upload-size must be from 1 byte to 50,000 GiB");
}

/** Cuts an archive into parts and sends several at once. All are of one size, as some servers demand. */
class PartSink implements Sink {
  /** About how large the archive will be. It must be set before `MAX_OPENING` bytes are written. */
  expectedSize: number | undefined;
  private readonly memory: PartMemory;
  private readonly sending = new Set<Promise<void>>();
  private readonly opening: Buffer[] = [];
  private size = 0;
  private parts = 0;
  private buffer: PartBuffer | undefined;
  private hash = createHash("md5");
  private failure: EstreamError | undefined;
  private onFailure: ((failure: EstreamError) => void) | undefined;

  constructor(
    private readonly upload: Upload,
    private readonly limits: WriteOptions,
  ) {
    this.memory = limits.memory ?? new PartMemory(OWN_MEMORY);
  }

  watch(onFailure: (failure: EstreamError) => void): void {
    this.onFailure = onFailure;
  }

  async write(chunks: Buffer[]): Promise<void> {
    for (const chunk of chunks) {
      if ((this.size += chunk.length) > this.limit) throw this.tooLarge();
      if (this.size <= MAX_OPENING) this.opening.push(Buffer.from(chunk));
      else for (const bytes of [...this.opening.splice(0), chunk]) await this.append(bytes);
    }
  }

  /**
   * Sends the remaining bytes and completes the upload, which makes the object appear in the
   * bucket.
   */
  async finish(): Promise<void> {
    for (const bytes of this.opening.splice(0)) await this.append(bytes);
    if (this.size <= SMALLEST_PART) return this.upload.put(this.currentPart());
    this.sendPart();
    await Promise.all(this.sending);
    if (this.failure) throw this.failure;
    await this.upload.complete();
  }

  /** Must be called whether or not the upload succeeded. After `finish` it only frees memory. */
  async abort(): Promise<void> {
    this.onFailure = undefined;
    this.failure ??= new EstreamError("io", "the upload was aborted");
    this.dropBuffer();
    await this.upload.abort();
  }

  /**
   * The largest archive that this upload accepts. If it comes from the expected size it has a
   * margin, because files may grow while they are packed.
   */
  private get limit(): number {
    const { limits, expectedSize: expected } = this;
    if (limits.maxUploadSize !== undefined) return limits.maxUploadSize;
    if (expected === undefined) return DEFAULT_LIMIT;
    const withMargin = Math.max(Math.ceil(1.25 * expected), MAX_PARTS * SMALLEST_PART);
    return Math.min(withMargin, MAX_PARTS * MAX_PART_SIZE);
  }

  private get partSize(): number {
    return Math.max(SMALLEST_PART, Math.ceil(this.limit / MAX_PARTS));
  }

  private tooLarge(): EstreamError {
    const { limit } = this;
    const size = limit % GiB === 0 ? `${limit / GiB} GiB` : count(limit, "byte");
    const message = `cannot write ${this.upload.label}: the archive is past the upload limit of ${size}`;
    return new EstreamError("io", message, { hint: "give a larger --max-upload-size" });
  }

  private async append(bytes: Buffer): Promise<void> {
    for (let done = 0; done < bytes.length;) {
      // A full part waits for the next byte, so that the last part is never empty.
      if (this.buffer?.isFull) this.sendPart();
      const buffer = this.buffer ?? (await this.takeBuffer());
      const copied = buffer.append(bytes.subarray(done));
      this.hash.update(bytes.subarray(done, done + copied));
      done += copied;
    }
  }

  private async takeBuffer(): Promise<PartBuffer> {
    while (this.sending.size >= PARTS_AT_ONCE) await Promise.race(this.sending);
    if (!this.failure) this.buffer = await this.memory.take(this.partSize);
    if (!this.failure) return this.buffer!;
    this.dropBuffer();
    throw this.failure;
  }

  private dropBuffer(): void {
    if (this.buffer) this.memory.give(this.buffer);
    this.buffer = undefined;
  }

  private currentPart(): Part {
    return { blocks: this.buffer!.contents(), md5: this.hash.digest() };
  }

  private sendPart(): void {
    const buffer = this.buffer!;
    const sent = this.upload
      .sendPart(this.parts++, this.currentPart())
      .catch((error) => {
        this.failure ??= ioError(`cannot write ${this.upload.label}`, error);
        this.onFailure?.(this.failure);
      })
      .finally(() => {
        this.sending.delete(sent);
        this.memory.give(buffer);
      });
    this.sending.add(sent);
    this.buffer = undefined;
    this.hash = createHash("md5");
  }
}

export function uploadTarget(upload: Upload, limits: WriteOptions, job: JobContext): Target {
  const sink = new PartSink(upload, limits);
  const output = outputOfJob(sink, job.control);
  return {
    output,
    ids: [],
    expect: (size) => void (sink.expectedSize = size),
    commit: () => output.flush().then(() => sink.finish()),
    abort: () => sink.abort(),
  };
}
