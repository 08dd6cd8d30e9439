// The threads that run tasks beside the main one. All the jobs of a process share them.
import { readFileSync } from "node:fs";
import type * as os from "node:os";
import type * as threads from "node:worker_threads";
import { shareBuffers } from "../io/buffer-pool.js";
import { clock } from "../io/job-control.js";
import { lazyRequire, loadThreads, resolveModule } from "../lazy.js";
import { isNode } from "../native.js";
import { RETURNED, SLOTS, TaskQueue } from "./task-queue.js";

/** More would only wait: for the main thread to read and sum, or for their turn to write. */
const MAX_THREADS = 3;
/** Another thread starts when the main one has spent this long on tasks that it had offered. */
const BUSY_MS = 6;
const QUIET_MS = 1000;

const loadOs = lazyRequire<typeof os>("node:os");

/** V8 aborts the whole process if it cannot reserve a thread's memory, as under `ulimit -v`. */
export function addressSpaceIsShort(): boolean {
  try {
    const limits = readFileSync("/proc/self/limits", "latin1");
    return Number(/^Max address space +(\d+)/m.exec(limits)?.[1]) < 2 ** 34;
  } catch {
    return false;
  }
}

class WorkerPool {
  /** True on a worker, which starts no others. */
  onWorker = false;
  queue: TaskQueue | undefined;
  private readonly running = new Set<threads.Worker>();
  private starting = false;
  private limit: number | undefined;
  private busy = 0;
  private lastBusy = 0;

  get count(): number {
    return this.running.size;
  }

  /** Counts work since `start` that a worker could have done. */
  noteBusy(start: number): void {
    const now = clock();
    this.busy = (start - this.lastBusy > QUIET_MS ? 0 : this.busy) + now - start;
    this.lastBusy = now;
    if (this.busy > BUSY_MS) this.grow();
  }

  /** Starts one more worker. It may fail to, as the main thread can run every task itself. */
  grow(): void {
    if (this.onWorker || this.starting || this.count >= (this.limit ?? 1)) return;
    const script = resolveModule("#estream-worker");
    const possible = script !== undefined && isNode() && !addressSpaceIsShort();
    this.limit ??= possible ? Math.min(MAX_THREADS, loadOs().availableParallelism() - 1) : 0;
    try {
      if (script && this.limit > 0) this.start(script, (this.queue ??= new TaskQueue()));
    } catch {
      this.limit = this.count;
    }
  }

  private start(script: string, queue: TaskQueue): void {
    const worker = new (loadThreads().Worker)(script, {
      workerData: [queue.memory, shareBuffers()],
      // Its own stdout and stderr, or Node would open ours as streams to forward them.
      stdout: true,
      stderr: true,
      trackUnmanagedFds: false,
      execArgv: [],
      resourceLimits: { maxYoungGenerationSizeMb: 2 },
    });
    const { threadId } = worker;
    let ready = false;
    worker.once("message", () => {
      ready = true;
      this.starting = false;
      this.busy = 0;
    });
    worker.on("error", () => undefined);
    worker.on("exit", (status) => {
      this.running.delete(worker);
      if (!ready) this.starting = false;
      if (!ready || status !== 0) this.limit = this.count;
      for (let slot = 0; slot < SLOTS; slot++) {
        if (queue.state(slot) === threadId) queue.setState(slot, RETURNED);
      }
    });
    worker.unref();
    this.running.add(worker);
    this.starting = true;
  }
}

export const workers = new WorkerPool();
