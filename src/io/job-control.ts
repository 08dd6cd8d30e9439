// Lets a job be cancelled, and share its thread with other work. We read files synchronously,
// because that is fastest and leaves the bytes in this core's cache. A job must therefore yield to
// the event loop every few milliseconds, so that signal handlers, timers and other jobs can run.
import type { EstreamError } from "../errors.js";
import type { Source } from "./source.js";

const MAX_BUSY_MS = 8;

/**
 * Returns a monotonic time in milliseconds. It avoids the global `performance`, which is slow to
 * load.
 */
export function clock(): number {
  return process.uptime() * 1000;
}

/** Resolves after the event loop has had a turn. */
export function nextTurn(): Promise<void> {
  return new Promise((resolve) => setImmediate(resolve));
}

/**
 * A period of work that begins now and lasts until the event loop's next turn. The job should yield
 * once `deadline` has passed.
 */
class TimeSlice {
  /** This promise resolves at the event loop's next turn, after which the field is undefined. */
  turn: Promise<void> | undefined = nextTurn().then(() => (this.turn = undefined));

  constructor(readonly deadline = clock() + MAX_BUSY_MS) {}
}

/**
 * The most recent time slice of any job. A job that starts during this slice inherits its deadline,
 * because a series of short jobs would otherwise never yield.
 */
let latest: TimeSlice | undefined;

/** Lets one job's work yield to the event loop, be cancelled, and report how far it has read. */
export class JobControl {
  bytesRead = 0;
  /** The reason why the job must stop. It is undefined until `stop` is called. */
  failure: EstreamError | undefined;
  private slice: TimeSlice | undefined;
  private readonly listeners = new Set<(failure: EstreamError) => void>();

  /**
   * Returns a promise to await if the job has run for too long without letting the event loop turn,
   * and otherwise undefined.
   */
  yieldIfDue(): Promise<void> | undefined {
    if (this.slice?.turn === undefined) {
      const carriesOn = this.slice === undefined && latest?.turn !== undefined;
      latest = this.slice = new TimeSlice(carriesOn ? latest?.deadline : undefined);
    }
    return clock() > this.slice.deadline ? this.slice.turn : undefined;
  }

  /** Throws if the job must stop, and otherwise does the same as `yieldIfDue`. */
  checkpoint(): Promise<void> | undefined {
    this.check();
    return this.yieldIfDue();
  }

  /** Throws if the job must stop. */
  check(): void {
    if (this.failure) throw this.failure;
  }

  /** Marks the job as failed, and rejects every pending `race`. Only the first failure is kept. */
  stop(failure: EstreamError): void {
    this.failure ??= failure;
    for (const listener of this.listeners) listener(this.failure);
  }

  /** Wraps a caller's callback in `race`, so that a stopped job does not wait for the callback. */
  racing<Args extends unknown[], T>(
    callback: (...args: Args) => T | Promise<T>,
  ): (...args: Args) => Promise<T> {
    return (...args) => this.race(() => callback(...args));
  }

  /**
   * Runs `task` and returns its result, but rejects at once if the job is stopped meanwhile. The
   * task itself is not cancelled.
   */
  race<T>(task: () => T | Promise<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      this.check();
      const running = Promise.resolve(task());
      this.listeners.add(reject);
      void running.then(resolve, reject).finally(() => this.listeners.delete(reject));
      this.check();
    });
  }
}

/**
 * Wraps `source` so that its reads yield to the event loop, and fail once the job is stopped. If
 * `counted` is true, the bytes read are added to the job's progress.
 */
export function controlled(source: Source, control: JobControl, counted = true): Source {
  return {
    read: async (into) => {
      await control.checkpoint();
      const read = await control.race(() => source.read(into));
      if (counted) control.bytesRead += read;
      return read;
    },
    close: () => source.close?.(),
  };
}

/**
 * Work written as a generator that pauses between steps. A job can let the event loop turn at each
 * pause, while a signal handler can run all remaining steps synchronously.
 */
export type Steps = Generator<void, void, void>;

/** Runs `steps` to the end, and awaits `wait` after each step. */
export async function runSteps(steps: Steps, wait: () => Promise<void> | undefined): Promise<void> {
  while (!steps.next().done) await wait();
}

/** Runs tasks one after another, in the order in which they were given. */
export class Queue {
  private last: Promise<unknown> = Promise.resolve();

  take<T>(task: () => T | Promise<T>): Promise<T> {
    const result = this.last.then(task);
    this.last = result.catch(() => undefined);
    return result;
  }
}

/**
 * Calls `work` for each item, with up to `atOnce` calls running at a time. After a failure it
 * starts no more calls, waits for the running ones, and throws the first error.
 */
export async function forEachAtOnce<T>(
  items: readonly T[],
  atOnce: number,
  work: (item: T, position: number) => Promise<void>,
): Promise<void> {
  const failures: unknown[] = [];
  let next = 0;
  const workOn = async (): Promise<void> => {
    while (next < items.length && failures.length === 0) {
      const position = next++;
      await work(items[position], position).catch((error) => failures.push(error));
    }
  };
  await Promise.all(Array.from({ length: atOnce }, workOn));
  if (failures.length > 0) throw failures[0];
}
