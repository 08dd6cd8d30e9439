// Files are read synchronously: that is cheapest, and leaves the bytes in this core's cache. So that
// signals, timers and other jobs are still seen, work pauses every so often for the event loop.
import type { EstreamError } from "../errors.js";
import type { Source } from "./source.js";

const MAX_BUSY_MS = 8;

/** A monotonic clock in milliseconds. The global `performance` is slow to load. */
export function clock(): number {
  return process.uptime() * 1000;
}

export function nextTurn(): Promise<void> {
  return new Promise((resolve) => setImmediate(resolve));
}

/** Work from now until the event loop's next turn. */
class TimeSlice {
  /** Resolves at that turn, and is undefined after it. */
  turn: Promise<void> | undefined = nextTurn().then(() => (this.turn = undefined));

  constructor(readonly deadline = clock() + MAX_BUSY_MS) {}
}

/** A new job takes over this slice's deadline. Otherwise short jobs in a row would never yield. */
let latest: TimeSlice | undefined;

/** Lets one job's work yield to the event loop, be cancelled, and report how far it has read. */
export class JobControl {
  bytesRead = 0;
  /** Why the job must stop, once it must. */
  failure: EstreamError | undefined;
  private slice: TimeSlice | undefined;
  private readonly listeners = new Set<(failure: EstreamError) => void>();

  /** A promise to await if it is time to let the event loop turn. */
  yieldIfDue(): Promise<void> | undefined {
    if (this.slice?.turn === undefined) {
      const carriesOn = this.slice === undefined && latest?.turn !== undefined;
      latest = this.slice = new TimeSlice(carriesOn ? latest?.deadline : undefined);
    }
    return clock() > this.slice.deadline ? this.slice.turn : undefined;
  }

  /** As `yieldIfDue`, but throws if the job must stop. */
  checkpoint(): Promise<void> | undefined {
    this.check();
    return this.yieldIfDue();
  }

  check(): void {
    if (this.failure) throw this.failure;
  }

  stop(failure: EstreamError): void {
    this.failure ??= failure;
    for (const listener of this.listeners) listener(this.failure);
  }

  /** Wraps a caller's callback, so that a job that is stopped does not wait for it. */
  racing<Args extends unknown[], T>(
    callback: (...args: Args) => T | Promise<T>,
  ): (...args: Args) => Promise<T> {
    return (...args) => this.race(() => callback(...args));
  }

  /** Starts `task`, and stops waiting for it if the job must stop. */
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

/** Makes a source yield and stop with its job. With `counted`, its bytes are the job's progress. */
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

/** Work in steps. A job yields between them, and a signal handler can run the rest at once. */
export type Steps = Generator<void, void, void>;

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

/** After a failure it starts no more, waits for those that are running, and throws the first. */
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
