// Decides whether and when a failed network request is sent again. Every request goes through
// `RetryPolicy.retry`, whether it is for a web server, for S3 or for a source of credentials.
import { setMaxListeners } from "node:events";
import { EstreamError } from "../errors.js";
import { clock, JobControl } from "../io/job-control.js";

const DEFAULT_SECONDS = 300;
const MAX_SECONDS = 86_400;
/** A server that has never answered gets this many attempts, as its address may be wrong. */
const ATTEMPTS_UNANSWERED = 3;
const [FIRST_PAUSE_MS, MAX_PAUSE_MS] = [250, 8000];
/** The user is warned only of an outage that lasts longer than this. */
const QUIET_MS = 1000;
const REMINDER_MS = 30_000;
/** How long cleaning up may take after a signal. The command exits soon after, and needs time to warn first. */
const GRACE_MS = 4500;

/** A failure of the connection or of the server, which may be gone at the next attempt. */
export class TransientFailure extends EstreamError {
  override readonly reason = "unreachable";
  /** The server's Retry-After header. */
  retryAfter: string | undefined;
}

/** Thrown by a request that has corrected the cause of its own failure, to be repeated with no pause. */
export class CorrectedFailure extends Error {
  constructor(
    /** What the failure counts as once the correction has been tried `maxTimes` in a row. */
    readonly failure: EstreamError,
    /** Names the correction, such as "region". Each kind is counted separately. */
    readonly kind: string,
    readonly maxTimes = 1,
  ) {
    super(failure.message);
  }
}

/** Reads an environment variable that holds seconds, and returns milliseconds. `least` is in milliseconds. */
export function millisecondsIn(variable: string, usual: number, least: number): number {
  const milliseconds = Math.ceil(1000 * Number(process.env[variable] || usual));
  if (milliseconds >= least && milliseconds <= 1000 * MAX_SECONDS) return milliseconds;
  throw new EstreamError("usage", `${variable} must be a number of seconds, up to a day`);
}

/** The pause that the server asked for, in milliseconds. Retry-After holds a number of seconds or a date. */
function askedPause({ retryAfter = "" }: TransientFailure): number {
  return (
    (/^\d+$/.test(retryAfter) ? 1000 * Number(retryAfter) : Date.parse(retryAfter) - Date.now()) ||
    0
  );
}

/** The first retry is immediate. Later pauses double, with jitter so that requests do not return together. */
function backoff(failures: number): number {
  if (failures === 1) return 0;
  const longest = Math.min(MAX_PAUSE_MS, FIRST_PAUSE_MS * 2 ** (failures - 2));
  return (longest * (1 + Math.random())) / 2;
}

/** What all of a job's requests to one server have found out about it. */
interface ServerState {
  /** The server has sent an answer, if only a refusal, which shows that its address is right. */
  hasAnswered?: boolean;
  hasProgressed?: boolean;
  /** The time of the first failure since any request to this server made progress. */
  failingSince?: number;
  warnedAt?: number;
}

/** The failures of one request since it last made progress. */
interface FailureStreak {
  count: number;
  since?: number;
}

export interface RetriedRequest<T> {
  /** Requests that name the same server share what is known of its outage. */
  server: string;
  /** Ends the pause between attempts, and prevents further ones. */
  signal?: AbortSignal;
  /** Makes one attempt. A long transfer calls `noteProgress` as it goes, which restarts the time limit. */
  attempt: (noteProgress: () => void) => Promise<T>;
  /** Runs before each attempt but the first. If it throws, the request ends with that error. */
  beforeRetry?: () => Promise<void> | void;
}

/** Retries the requests of one job. The jobs for the archives of a store share their parent's policy. */
export class RetryPolicy {
  private readonly servers = new Map<string, ServerState>();
  /** Failures that `retry` has given up on. An enclosing `retry` must not start the wait over again. */
  private readonly exhausted = new WeakSet<TransientFailure>();
  private readonly ending = new AbortController();
  readonly ended: AbortSignal = this.ending.signal;
  /** Stops the requests that outlive their job, a few seconds after `end`. */
  readonly grace = new JobControl();

  constructor(private readonly warn: (message: string) => void) {
    setMaxListeners(0, this.ended);
  }

  /** Call when the user cancels the job. It ends all pauses, and sets one deadline for cleaning up. */
  end(): void {
    this.ending.abort();
    const late = new EstreamError("io", "the server did not answer in time");
    setTimeout(() => this.grace.stop(late), GRACE_MS).unref();
  }

  /** Call at any answer, even a refusal. Only a server that has answered is waited for. */
  noteAnswer(server: string): void {
    this.stateOf(server).hasAnswered = true;
  }

  /** Whether any request to this server has made progress, which shows that it is the right server. */
  hasProgressed(server: string): boolean {
    return this.stateOf(server).hasProgressed ?? false;
  }

  /**
   * Repeats a request until it succeeds. A `TransientFailure` leads to a pause and another attempt,
   * until the time limit passes without progress. A `CorrectedFailure` leads to another attempt at
   * once. Any other error ends the request.
   */
  async retry<T>({ server, signal, attempt, beforeRetry }: RetriedRequest<T>): Promise<T> {
    const state = this.stateOf(server);
    let streak: FailureStreak = { count: 0 };
    let corrections: string[] = [];
    const noteProgress = (): void => {
      state.hasAnswered = state.hasProgressed = true;
      state.failingSince = undefined;
      streak = { count: 0 };
    };
    for (;;) {
      try {
        const result = await attempt(noteProgress);
        noteProgress();
        return result;
      } catch (error) {
        const isCorrected = error instanceof CorrectedFailure;
        if (
          isCorrected &&
          corrections.filter((kind) => kind === error.kind).length < error.maxTimes
        ) {
          corrections.push(error.kind);
        } else {
          await this.waitAfter(isCorrected ? error.failure : error, state, streak, signal);
          corrections = [];
        }
      }
      await beforeRetry?.();
    }
  }

  /** Waits for this long, or until the policy ends or `signal` aborts. */
  pause(milliseconds: number, signal?: AbortSignal): Promise<void> {
    const stops = [signal, this.ended];
    return new Promise((resolve) => {
      const wake = (): void => {
        clearTimeout(timer);
        for (const stop of stops) stop?.removeEventListener("abort", wake);
        resolve();
      };
      const timer = setTimeout(wake, stops.some((stop) => stop?.aborted) ? 0 : milliseconds);
      for (const stop of stops) stop?.addEventListener("abort", wake);
    });
  }

  private stateOf(server: string): ServerState {
    if (!this.servers.has(server)) this.servers.set(server, {});
    return this.servers.get(server)!;
  }

  private giveUp(failure: TransientFailure): never {
    this.exhausted.add(failure);
    throw failure;
  }

  /** Waits until the next attempt is due, or throws if there is to be no next attempt. */
  private async waitAfter(
    failure: unknown,
    server: ServerState,
    streak: FailureStreak,
    signal: AbortSignal | undefined,
  ): Promise<void> {
    if (!(failure instanceof TransientFailure) || this.exhausted.has(failure)) throw failure;
    const isStopped = (): boolean => this.ended.aborted || signal?.aborted === true;
    const [now, limit] = [clock(), millisecondsIn("ESTREAM_RETRY_TIME", DEFAULT_SECONDS, 0)];
    // Counting from the server's first failure saves each archive of a store from waiting the whole
    // time again. Counting from the request's own ends a request that fails while others succeed.
    const waited = now - Math.min((streak.since ??= now), (server.failingSince ??= now));
    if (++streak.count >= ATTEMPTS_UNANSWERED && !server.hasAnswered) this.giveUp(failure);
    // Even after a cancellation a request is repeated once, as its idle connection may have gone stale.
    if (this.ended.aborted && streak.count === 1) return;
    if (isStopped()) this.giveUp(failure);
    if (waited >= limit) {
      if (!server.hasAnswered) this.giveUp(failure);
      const message = `${failure.message}, with no progress for ${Math.round(waited / 1000)} s`;
      const hint = "ESTREAM_RETRY_TIME sets how many seconds to keep trying";
      this.giveUp(new TransientFailure("io", message, { hint, cause: failure.cause }));
    }
    const pause = Math.min(limit - waited, Math.max(askedPause(failure), backoff(streak.count)));
    const isWarningDue = now - (server.warnedAt ?? -Infinity) > REMINDER_MS;
    if (server.hasAnswered && waited + pause > QUIET_MS && isWarningDue) {
      server.warnedAt = now;
      const secondsLeft = Math.ceil((limit - waited) / 1000);
      this.warn(`${failure.message}; waiting, and trying again for up to ${secondsLeft} s`);
    }
    await this.pause(pause, signal);
    if (isStopped()) this.giveUp(failure);
  }
}
