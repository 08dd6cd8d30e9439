// The one policy for trying a request again, be it a part, a copy, a range, a listing or an abort.
import { setMaxListeners } from "node:events";
import { EstreamError } from "../errors.js";
import { clock, JobControl } from "../io/job-control.js";

const DEFAULT_SECONDS = 300;
const MAX_SECONDS = 86_400;
/** A server that has never answered gets this many attempts, as its address may be wrong. */
const ATTEMPTS_UNANSWERED = 3;
const [FIRST_PAUSE_MS, MAX_PAUSE_MS] = [250, 8000];
/** A shorter trouble passes without a word. */
const QUIET_MS = 1000;
const REMINDER_MS = 30_000;
/** Just less than the command waits after a signal, so that there is time to say what was cut off. */
const GRACE_MS = 4500;

/** A failure of the connection or of the server, which may be gone at the next attempt. */
export class TransientFailure extends EstreamError {
  override readonly reason = "unreachable";
  /** The server's Retry-After header. */
  retryAfter: string | undefined;
}

/** A variable that holds a number of seconds, in milliseconds. */
export function millisecondsIn(variable: string, usual: number, least: number): number {
  const milliseconds = Math.ceil(1000 * Number(process.env[variable] || usual));
  if (milliseconds >= least && milliseconds <= 1000 * MAX_SECONDS) return milliseconds;
  throw new EstreamError("usage", `${variable} must be a number of seconds, up to a day`);
}

/** Retry-After is a number of seconds or a date. */
function askedPause({ retryAfter = "" }: TransientFailure): number {
  return (
    (/^\d+$/.test(retryAfter) ? 1000 * Number(retryAfter) : Date.parse(retryAfter) - Date.now()) ||
    0
  );
}

interface ServerState {
  hasAnswered: boolean;
  hasProgressed?: boolean;
  /** Since when no request to it has made progress, if one has failed since. */
  troubleSince?: number;
  toldAt?: number;
}

/** What one job, with all its parts, knows of its servers. */
export class Patience {
  private readonly servers = new Map<string, ServerState>();
  private readonly ending = new AbortController();
  readonly ended: AbortSignal = this.ending.signal;
  /** Stops the requests that outlive their job, a little after `end`. */
  readonly grace = new JobControl();

  constructor(private readonly warn: (message: string) => void) {
    setMaxListeners(0, this.ended);
  }

  /** The user wants out, so from now on nothing pauses, and the cleaning up has one deadline. */
  end(): void {
    this.ending.abort();
    const late = new EstreamError("io", "the server did not answer in time");
    setTimeout(() => this.grace.stop(late), GRACE_MS).unref();
  }

  /** For one request and its repeats. */
  attemptsAt(server: string): Attempts {
    if (!this.servers.has(server)) this.servers.set(server, { hasAnswered: false });
    return new Attempts(this.servers.get(server)!, this.warn, this.ended);
  }
}

export class Attempts {
  private failures = 0;
  private firstFailure: number | undefined;

  constructor(
    private readonly server: ServerState,
    private readonly warn: (message: string) => void,
    private readonly ended: AbortSignal,
  ) {}

  /** Whether any request to this server has, which shows that it is the one meant. */
  get hasProgressed(): boolean {
    return this.server.hasProgressed ?? false;
  }

  /** Call at any answer, a refusal too: the address is right. */
  answered(): void {
    this.server.hasAnswered = true;
  }

  /** Call when the request has succeeded, or has brought new bytes. */
  progressed(): void {
    this.server.hasAnswered = this.server.hasProgressed = true;
    this.failures = 0;
    this.firstFailure = this.server.troubleSince = undefined;
  }

  /** Waits until the next attempt is due. Throws `failure` if there is to be none. */
  async waitAfter(failure: unknown, signal?: AbortSignal): Promise<void> {
    if (!(failure instanceof TransientFailure)) throw failure;
    const { server } = this;
    const stops = [signal, this.ended];
    const [now, limit] = [clock(), millisecondsIn("ESTREAM_RETRY_TIME", DEFAULT_SECONDS, 0)];
    // The server's clock spares each archive of a store the whole wait. Ours ends a request that alone fails.
    const waited = now - Math.min((this.firstFailure ??= now), (server.troubleSince ??= now));
    if (++this.failures >= ATTEMPTS_UNANSWERED && !server.hasAnswered) throw failure;
    // A connection that has gone stale deserves one repeat even then.
    if (this.ended.aborted && this.failures === 1) return;
    if (stops.some((one) => one?.aborted)) throw failure;
    if (waited >= limit) {
      if (!server.hasAnswered) throw failure;
      const message = `${failure.message}, with no progress for ${Math.round(waited / 1000)} s`;
      const hint = "ESTREAM_RETRY_TIME sets how many seconds to keep trying";
      throw new TransientFailure("io", message, { hint, cause: failure.cause });
    }
    const longest =
      this.failures === 1 ? 0 : Math.min(MAX_PAUSE_MS, FIRST_PAUSE_MS * 2 ** (this.failures - 2));
    const pause = Math.min(
      limit - waited,
      Math.max(askedPause(failure), (longest * (1 + Math.random())) / 2),
    );
    if (
      server.hasAnswered &&
      waited + pause > QUIET_MS &&
      now - (server.toldAt ?? -Infinity) > REMINDER_MS
    ) {
      server.toldAt = now;
      this.warn(
        `${failure.message}; waiting, and trying again for up to ${Math.ceil((limit - waited) / 1000)} s`,
      );
    }
    await new Promise<void>((resolve) => {
      const wake = (): void => {
        clearTimeout(timer);
        for (const one of stops) one?.removeEventListener("abort", wake);
        resolve();
      };
      const timer = setTimeout(wake, stops.some((one) => one?.aborted) ? 0 : pause);
      for (const one of stops) one?.addEventListener("abort", wake);
    });
    if (stops.some((one) => one?.aborted)) throw failure;
  }
}
