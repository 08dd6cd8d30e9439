import type { IncomingMessage } from "node:http";
import { EstreamError, reword } from "../../errors.js";
import { free } from "../../io/buffer-pool.js";
import type { Source } from "../../io/source.js";
import { copyBytes, EMPTY } from "../../text/bytes.js";
import { TransientFailure } from "../patience.js";
import { backOff, dropped, networkFailure, networkTimeout, stalled } from "./network.js";

/** A date has whole seconds, so it tells versions apart only once it is well past. */
const SETTLED_MS = 60_000;

/** Something on a web server or in a bucket, which a GET fetches whole or in part. */
export interface Resource {
  /** Starts the message of a failure, and reads like "cannot read x". */
  action: string;
  /** Whether `get` already repeats a request that fails. */
  retries: boolean;
  /** `range` is the header's value. Gives undefined if the server refuses that range. */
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
  /** Of the whole resource. */
  size: number | undefined;
  validator: Validator | undefined;
}

function validatorOf({ headers }: IncomingMessage): Validator | undefined {
  const { etag, date = "", "last-modified": modified = "" } = headers;
  if (etag) return etag.startsWith("W/") || etag === '""' ? undefined : ["etag", etag];
  const isSettled = Date.parse(date) - Date.parse(modified) >= SETTLED_MS;
  return isSettled ? ["last-modified", modified] : undefined;
}

/** Undefined if the server refuses the range, or does not say which bytes it is sending. */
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

/** We compare answers, and send no conditions, since servers ignore those or refuse right ones. */
export function isSameVersion({ validator, size }: Answer, later: Answer): boolean {
  if (!validator || later.body.headers[validator[0]] !== validator[1]) return false;
  return size === undefined || later.size === undefined || later.size === size;
}

/** The system buffers more. Holding little here lets the allocator reuse the same memory. */
const READ_AHEAD = 512 << 10;
/** A download fails after this many attempts in a row that each gain less than `HEADWAY` bytes. */
const MAX_ATTEMPTS = 6;
const HEADWAY = 64 << 10;

interface DownloadPlan {
  /** The answer whose version every byte must be of. */
  version: Answer;
  start: number;
  /** Infinity if the size is unknown. */
  end: number;
  /** An answer that has come already, to read before asking for more. */
  first?: Answer;
  /** Bytes at hand, to give after the downloaded ones. */
  suffix?: Buffer;
}

/** Reads a range of one version of a resource, and resumes where a connection drops or stalls. */
export class Download implements Source {
  /** `whole` is the piece of a body that the bytes are part of, to free once they are read. */
  private readonly chunks: { bytes: Buffer; whole?: Buffer }[] = [];
  private buffered = 0;
  /** The position of the next byte to arrive. */
  private position: number;
  private ended = false;
  private failure: EstreamError | undefined;
  private failedAttempts = 0;
  private isRunning = false;
  private body: IncomingMessage | undefined;
  private wake = (): void => undefined;
  private readonly closing = new AbortController();

  constructor(
    private readonly resource: Resource,
    private readonly plan: DownloadPlan,
  ) {
    this.position = plan.start;
    if (plan.first) void this.attempt(plan.first);
    else if (plan.start >= plan.end) this.finish();
  }

  async read(into: Buffer): Promise<number> {
    const { chunks } = this;
    while (chunks.length === 0 && !this.ended && !this.failure) {
      const woken = new Promise<void>((resolve) => (this.wake = resolve));
      if (!this.isRunning) void this.attempt();
      await woken;
    }
    let filled = 0;
    while (filled < into.length && chunks.length > 0) {
      const chunk = chunks[0];
      const copied = copyBytes(chunk.bytes, into, filled);
      filled += copied;
      chunk.bytes = chunk.bytes.subarray(copied);
      if (chunk.bytes.length > 0) break;
      chunks.shift();
      const { whole } = chunk;
      if (whole && whole.length === whole.buffer.byteLength) free(whole.buffer);
    }
    this.buffered -= filled;
    if (this.buffered < READ_AHEAD / 2 && this.body?.isPaused()) this.setFlowing(true);
    if (filled === 0 && this.failure) throw this.failure;
    return filled;
  }

  close(): void {
    this.failure ??= new EstreamError("io", `${this.resource.action}: it was closed`);
    this.closing.abort();
    this.body?.destroy();
    this.wake();
  }

  private push(bytes: Buffer, whole?: Buffer): void {
    if (bytes.length === 0) return;
    this.chunks.push({ bytes, whole });
    this.buffered += bytes.length;
    this.wake();
  }

  private finish(): void {
    this.ended = true;
    this.push(this.plan.suffix ?? EMPTY);
  }

  /** While we hold the server back, its silence is no stall. */
  private setFlowing(flowing: boolean): void {
    const body = this.body!;
    if (!body.complete) body.socket.setTimeout(flowing ? networkTimeout() : 0);
    if (flowing) body.resume();
    else body.pause();
  }

  private async attempt(first?: Answer): Promise<void> {
    const { resource, plan, position } = this;
    this.isRunning = true;
    let failure: EstreamError | undefined;
    try {
      await this.receive(first ?? (await this.request()));
    } catch (error) {
      failure = networkFailure(resource.action, error);
    }
    this.isRunning = false;
    this.body = undefined;
    if (this.position - position >= HEADWAY) this.failedAttempts = 0;
    if (this.position >= plan.end || (!failure && plan.end === Infinity)) this.finish();
    else this.giveUpOrGoOn(failure);
    this.wake();
  }

  /** With no `failure`, the server ended its answer early, as those do that limit a range's length. */
  private giveUpOrGoOn(failure: EstreamError | undefined): void {
    failure ??= new TransientFailure("io", `${this.resource.action}: the answer was cut short`);
    const where = `${failure.message} at byte ${this.position}`;
    if (!(failure instanceof TransientFailure)) {
      this.failure ??= failure;
    } else if (!this.plan.version.validator) {
      this.failure ??= reword(failure, where, {
        hint: "try again; the server gives no ETag or date that would make it safe to resume",
      });
    } else if (++this.failedAttempts === MAX_ATTEMPTS) {
      this.failure ??= reword(failure, `${where}, after ${MAX_ATTEMPTS} attempts`);
    }
  }

  private async request(): Promise<Answer> {
    const { resource, plan, position, closing } = this;
    await backOff(this.failedAttempts, closing.signal);
    const range = `bytes=${position}-${plan.end === Infinity ? "" : plan.end - 1}`;
    const answer =
      (await requestRange(resource, range, closing.signal)) ??
      (await requestRange(resource, undefined, closing.signal));
    const isSame = answer && isSameVersion(plan.version, answer);
    if (isSame && answer.start <= position && !closing.signal.aborted) return answer;
    answer?.body.destroy();
    if (answer && !isSame) {
      throw new EstreamError("io", `${resource.action}: it changed while it was being read`, {
        hint: "run the command again",
      });
    }
    throw new EstreamError("io", `${resource.action}: the server did not send the bytes asked for`);
  }

  /** A server that ignores ranges sends more than we need, on both sides. */
  private receive({ body, start }: Answer): Promise<void> {
    const { end } = this.plan;
    let offset = start;
    this.body = body;
    return new Promise((resolve, reject) => {
      const onClose = (): void => reject(dropped(this.resource.action));
      if (body.destroyed) return onClose();
      body.on("data", (chunk: Buffer) => {
        const wanted = chunk.subarray(this.position - offset, Math.max(0, end - offset));
        offset += chunk.length;
        this.position += wanted.length;
        this.push(wanted, chunk);
        if (offset > end) body.destroy();
        else if (this.buffered >= READ_AHEAD && offset < end) this.setFlowing(false);
      });
      body.on("timeout", () => body.destroy(stalled(this.resource.action)));
      body.on("error", reject).on("end", resolve).on("close", onClose);
    });
  }
}
