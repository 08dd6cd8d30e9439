// Reads one range of a remote archive over one connection at a time. When a connection fails, the
// download asks for the rest, and checks that the answer is of the same version of the archive.
import type { IncomingMessage } from "node:http";
import { EstreamError, reword } from "../../errors.js";
import { free } from "../../io/buffer-pool.js";
import type { Source } from "../../io/source.js";
import { copyBytes } from "../../text/bytes.js";
import { type RetryPolicy, TransientFailure } from "../retry-policy.js";
import { dropped, networkFailure, networkTimeout, stalled } from "./network.js";
import { TrickleDetector } from "./trickle-detector.js";

/**
 * Last-Modified identifies a version only if it is at least this old. It has whole seconds, so a
 * file that changed recently could change again and keep the same date.
 */
const SETTLED_MS = 60_000;

/** Something on a web server or in a bucket, which a GET fetches whole or in part. */
export interface Resource {
  /** The start of any error message about this resource, such as "cannot read x". */
  action: string;
  /** The name under which `RetryPolicy` keeps track of the server's outages. */
  server: string;
  /**
   * Whether the URL may be a signed one that expires soon. An open connection keeps working after
   * that, but a new one would fail. So the connection is never replaced, or split into several.
   */
  mayExpire?: boolean;
  /**
   * Sends a GET with `range` as its Range header. Returns undefined if the server refuses that
   * range.
   */
  get(range: string | undefined, signal: AbortSignal): Promise<IncomingMessage | undefined>;
}

/** The header that changes whenever the content does, and its value. */
type Validator = [header: "etag" | "last-modified", value: string];

/** A response of status 200 or 206. */
export interface Answer {
  body: IncomingMessage;
  isRange: boolean;
  /** The position of the body's first byte. */
  start: number;
  /** The size of the whole resource, if the server gives it. */
  size: number | undefined;
  validator: Validator | undefined;
}

function validatorOf({ headers }: IncomingMessage): Validator | undefined {
  const { etag, date = "", "last-modified": modified = "" } = headers;
  if (etag) return etag.startsWith("W/") || etag === '""' ? undefined : ["etag", etag];
  const isSettled = Date.parse(date) - Date.parse(modified) >= SETTLED_MS;
  return isSettled ? ["last-modified", modified] : undefined;
}

/** Asks for a range. Returns undefined if the server refuses the range, or does not say which bytes it is sending. */
export async function requestRange(
  resource: Resource,
  range: string | undefined,
  signal: AbortSignal,
): Promise<Answer | undefined> {
  const body = await resource.get(range, signal);
  if (!body) return undefined;
  const { "content-length": length, "content-range": part } = body.headers;
  const validator = validatorOf(body);
  // Some servers send a range with the status 200.
  if (body.statusCode === 200 && part === undefined) {
    const size = length === undefined ? undefined : Number(length);
    return { body, isRange: false, start: 0, size, validator };
  }
  const [, start, size] = /^bytes (\d{1,15})-\d+\/(\d{1,15})$/i.exec(part ?? "")?.map(Number) ?? [];
  if (start < size) return { body, isRange: true, start, size, validator };
  body.destroy();
  return undefined;
}

/**
 * Returns whether two answers have the same validator and size, and so come from the same version.
 * We check this ourselves, because some servers ignore If-Match and others wrongly refuse it.
 */
export function isSameVersion({ validator, size }: Answer, later: Answer): boolean {
  if (!validator || later.body.headers[validator[0]] !== validator[1]) return false;
  return size === undefined || later.size === undefined || later.size === size;
}

/**
 * How many unread bytes a download holds before it pauses. The operating system buffers more
 * anyway, and a small amount lets memory be reused.
 */
const READ_AHEAD = 512 << 10;
/**
 * A connection counts as progress only once it has delivered this many bytes. Otherwise a server
 * that sends one byte for each attempt would keep us retrying forever.
 */
const HEADWAY = 64 << 10;

/** A resource, with the first answer for it. Every later answer must be of the same version. */
export interface Origin {
  resource: Resource;
  version: Answer;
  retryPolicy: RetryPolicy;
}

interface DownloadPlan {
  start: number;
  /** The position at which the download stops, or Infinity if the size is unknown. */
  end: number;
  /** An answer that has come already, to read before asking for more. */
  first?: Answer;
  /**
   * Whether this range is one of several that are fetched in parallel, before the reader needs them. The
   * whole range is then buffered in memory. If its connection ends after too few bytes, the download fails
   * without a retry, because the caller can still fetch the archive over one connection.
   */
  isAhead?: boolean;
}

/** How the reading of a body stopped, if it did not fail. */
type BodyOutcome = "ended" | "trickled";

/** Reads a range of one version of a resource, and resumes where a connection drops, stalls or trickles. */
export class Download implements Source {
  /**
   * The unread data. Each `bytes` is a slice of `whole`, the buffer that Node delivered, which is
   * freed once the slice has been read.
   */
  private readonly chunks: { bytes: Buffer; whole: Buffer }[] = [];
  private buffered = 0;
  /** The position of the next byte to arrive. */
  position: number;
  /** Where the download stops. A caller may lower it as far as `position`, to hand the rest to other downloads. */
  end: number;
  /**
   * Whether the server answered the latest request with a range, and not with the whole resource.
   */
  gotRange = false;
  private ended = false;
  private failure: EstreamError | undefined;
  private readonly trickle = new TrickleDetector();
  private body: IncomingMessage | undefined;
  private wake = (): void => undefined;
  private onDrained = (): void => undefined;
  private readonly closing = new AbortController();

  constructor(
    private readonly origin: Origin,
    private readonly plan: DownloadPlan,
  ) {
    [this.position, this.end] = [plan.start, plan.end];
    void this.run()
      .then(() => (this.ended = true))
      .catch((error) => (this.failure ??= networkFailure(origin.resource.action, error)))
      .finally(() => this.wake());
  }

  async read(into: Buffer): Promise<number> {
    const { chunks } = this;
    while (chunks.length === 0 && !this.ended && !this.failure)
      await new Promise<void>((resolve) => (this.wake = resolve));
    let filled = 0;
    while (filled < into.length && chunks.length > 0) {
      const chunk = chunks[0];
      const copied = copyBytes(chunk.bytes, into, filled);
      filled += copied;
      chunk.bytes = chunk.bytes.subarray(copied);
      if (chunk.bytes.length > 0) break;
      chunks.shift();
      const { whole } = chunk;
      if (whole.length === whole.buffer.byteLength) free(whole.buffer);
    }
    this.buffered -= filled;
    if (this.buffered === 0) this.onDrained();
    if (this.buffered < READ_AHEAD / 2 && this.body?.isPaused()) this.setFlowing(true);
    if (filled === 0 && this.failure) throw this.failure;
    return filled;
  }

  close(): void {
    this.failure ??= new EstreamError(
      "io",
      `${this.origin.resource.action}: the download was closed before its end`,
    );
    this.closing.abort();
    this.body?.destroy();
    this.wake();
  }

  /**
   * Pauses or resumes the body. The timeout is off during a pause, because the server is then
   * silent only because we are not reading.
   */
  private setFlowing(flowing: boolean): void {
    const body = this.body!;
    if (!body.complete) body.socket.setTimeout(flowing ? networkTimeout() : 0);
    this.trickle.restart();
    if (flowing) body.resume();
    else body.pause();
  }

  private async run(): Promise<void> {
    const { resource, retryPolicy } = this.origin;
    let { first } = this.plan;
    const attempt = (noteProgress: () => void): Promise<boolean> => {
      const answer = first;
      first = undefined;
      return this.transfer(answer, noteProgress);
    };
    const request = { server: resource.server, signal: this.closing.signal, attempt };
    let isComplete = !first && this.position >= this.end;
    while (!isComplete) isComplete = await retryPolicy.retry(request);
  }

  /**
   * Reads one answer, and asks for it first unless it is given. Returns whether the download is
   * complete. False means that nothing failed, but that the rest needs another request.
   */
  private async transfer(answer: Answer | undefined, noteProgress: () => void): Promise<boolean> {
    const { resource, version } = this.origin;
    const from = this.position;
    let failure: EstreamError | undefined;
    let outcome: BodyOutcome | undefined;
    try {
      // `end` may have been lowered during the pause before this attempt.
      if (answer || from < this.end)
        outcome = await this.receive((answer ??= await this.request()), noteProgress);
    } catch (error) {
      failure = networkFailure(resource.action, error);
    }
    this.body = undefined;
    if (this.position >= this.end || (outcome === "ended" && this.end === Infinity)) return true;
    // A server may close the connection of a slow reader, and would do the same to a new
    // connection. So we wait until the buffered bytes have been read before we reconnect.
    if (this.buffered > 0 && !this.plan.isAhead)
      await new Promise<void>((resolve) => (this.onDrained = resolve));
    this.closing.signal.throwIfAborted();
    const hasGained = this.position - from >= HEADWAY;
    if (outcome === "trickled") return false;
    // Some servers limit the length of a range, so a short answer that made progress is no failure.
    if (!failure && hasGained && version.validator) return false;
    failure ??= new TransientFailure("io", `${resource.action}: the answer was cut short`);
    if (answer) failure.message += ` at byte ${this.position}`;
    // Without a validator, resuming is unsafe. `reword` returns a plain error, which is not
    // retried.
    if (!version.validator) {
      throw reword(failure, failure.message, {
        hint: "try again; the server gives no ETag or date that would make it safe to resume",
      });
    }
    throw this.plan.isAhead && !hasGained ? reword(failure, failure.message) : failure;
  }

  private async request(): Promise<Answer> {
    const { origin, position, end, closing } = this;
    const { resource } = origin;
    const range = `bytes=${position}-${end === Infinity ? "" : end - 1}`;
    const answer =
      (await requestRange(resource, range, closing.signal)) ??
      (await requestRange(resource, undefined, closing.signal));
    this.gotRange = answer?.isRange === true;
    const isSame = answer && isSameVersion(origin.version, answer);
    const isWanted = (this.gotRange || !this.plan.isAhead) && !closing.signal.aborted;
    if (isSame && answer.start <= position && isWanted) return answer;
    answer?.body.destroy();
    if (answer && !isSame) {
      throw new EstreamError("io", `${resource.action}: it changed while it was being read`, {
        hint: "run the command again",
      });
    }
    throw new EstreamError("io", `${resource.action}: the server did not send the bytes asked for`);
  }

  /** Buffers a body. A server that ignores ranges sends bytes before and after ours, which are dropped. */
  private receive(
    { body, start, isRange }: Answer,
    noteProgress: () => void,
  ): Promise<BodyOutcome> {
    const { resource, version } = this.origin;
    const { action } = resource;
    // A connection that still works is given up only if a new one is sure to continue where it stopped.
    const isReplaceable = isRange && version.validator !== undefined && !resource.mayExpire;
    const room = this.plan.isAhead ? Infinity : READ_AHEAD;
    const from = this.position;
    let offset = start;
    this.body = body;
    this.trickle.restart();
    return new Promise((resolve, reject) => {
      const onClose = (): void => reject(dropped(action));
      if (body.destroyed) return onClose();
      body.on("data", (whole: Buffer) => {
        const bytes = whole.subarray(this.position - offset, Math.max(0, this.end - offset));
        offset += whole.length;
        this.position += bytes.length;
        this.buffered += bytes.length;
        if (bytes.length > 0) this.chunks.push({ bytes, whole });
        if (this.position - from >= HEADWAY) noteProgress();
        if (offset > this.end) body.destroy();
        else if (
          isReplaceable &&
          offset < this.end &&
          this.trickle.isTricklingAfter(whole.length)
        ) {
          resolve("trickled");
          body.destroy();
        } else if (this.buffered >= room && offset < this.end) this.setFlowing(false);
        this.wake();
      });
      body.on("timeout", () => body.destroy(stalled(action)));
      body.on("error", reject).on("close", onClose);
      body.on("end", () => resolve("ended"));
    });
  }
}
