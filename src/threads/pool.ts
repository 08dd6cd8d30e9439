// The worker threads, which all jobs of a process share, and the queue through which they get tasks.
// The main thread posts a task in a free slot of shared memory, and whichever thread claims the slot
// runs the task.
import { readFileSync } from "node:fs";
import type * as os from "node:os";
import type * as threads from "node:worker_threads";
import { shareBuffers } from "../io/buffer-pool.js";
import { clock } from "../io/job-control.js";
import { type WorkerScript, workerScript } from "../package-files.js";
import { isNode, lazyRequire, loadThreads } from "../runtime.js";

export const SLOTS = 16;
const MESSAGE_SIZE = 1 << 20;

/** A slot's state is one of these constants, or the positive id of the thread that is running its task. */
export const FREE = 0;
const OFFERED = -1;
export const DONE = -2;
/** The task failed on a worker. The main thread runs it again, so that any error is thrown there. */
export const RETURNED = -3;

const [STATE, TICKET, MESSAGE_LENGTH] = [0, SLOTS, 2 * SLOTS];
const POST_COUNT = 3 * SLOTS;
const CONTROL_SIZE = 4 * (POST_COUNT + 1);

/**
 * A kind of task. Its request and result travel as JSON, except that a request's top-level fields may
 * be Buffers.
 */
export interface Work<Request, Result> {
  name: string;
  run(request: Request, input: Buffer, output: Buffer): Result;
}

/** The place of a buffer within the memory that all threads share. */
export type Span = [offset: number, length: number];

/** A task as it is posted. `buffers` names the request's fields that are Buffers. */
export type TaskMessage = [
  work: string,
  request: Record<string, unknown>,
  buffers: string[],
  input: Span,
  output: Span,
];

/** The slots in shared memory through which tasks reach the workers, and results come back. */
export class TaskQueue {
  private readonly control: Int32Array;
  private readonly messages: Buffer;

  constructor(readonly memory = new SharedArrayBuffer(CONTROL_SIZE + SLOTS * MESSAGE_SIZE)) {
    this.control = new Int32Array(memory, 0, POST_COUNT + 1);
    this.messages = Buffer.from(memory, CONTROL_SIZE);
  }

  /** The number of tasks posted so far. An idle worker waits for it to change. */
  get postCount(): number {
    return Atomics.load(this.control, POST_COUNT);
  }

  state(slot: number): number {
    return Atomics.load(this.control, STATE + slot);
  }

  setState(slot: number, state: number): void {
    Atomics.store(this.control, STATE + slot, state);
    Atomics.notify(this.control, STATE + slot);
  }

  post(slot: number): void {
    this.control[TICKET + slot] = this.postCount;
    Atomics.store(this.control, STATE + slot, OFFERED);
    Atomics.add(this.control, POST_COUNT, 1);
    Atomics.notify(this.control, POST_COUNT, 1);
  }

  /** Takes an unclaimed task by setting its slot to `state`. Returns false if another thread was first. */
  claim(slot: number, state: number): boolean {
    return Atomics.compareExchange(this.control, STATE + slot, OFFERED, state) === OFFERED;
  }

  /** Returns the slot of the oldest or the newest unclaimed task, or -1 if there is none. */
  find(which: "oldest" | "newest"): number {
    const { control } = this;
    let found = -1;
    for (let slot = 0; slot < SLOTS; slot++) {
      if (this.state(slot) !== OFFERED) continue;
      const isOlder = found >= 0 && ((control[TICKET + slot] - control[TICKET + found]) | 0) < 0;
      if (found < 0 || isOlder === (which === "oldest")) found = slot;
    }
    return found;
  }

  /** Stores a request or a result in a slot, as JSON. Returns false if it does not fit. */
  writeMessage(slot: number, value: unknown): boolean {
    const length = this.messages.write(JSON.stringify(value), slot * MESSAGE_SIZE, MESSAGE_SIZE);
    this.control[MESSAGE_LENGTH + slot] = length;
    return length < MESSAGE_SIZE - 4;
  }

  readMessage(slot: number): unknown {
    const start = slot * MESSAGE_SIZE;
    return JSON.parse(
      this.messages.toString("utf8", start, start + this.control[MESSAGE_LENGTH + slot]),
    );
  }

  /** Blocks until `postCount` differs from `seen`. Returns false if the time ran out first. */
  awaitPost(seen: number, milliseconds: number): boolean {
    return Atomics.wait(this.control, POST_COUNT, seen, milliseconds) !== "timed-out";
  }

  /** Blocks while a worker is running the slot's task. */
  awaitSlot(slot: number, milliseconds: number): void {
    const state = this.state(slot);
    if (state > 0) Atomics.wait(this.control, STATE + slot, state, milliseconds);
  }
}

/**
 * The most workers to start. More would only wait for the main thread to read and checksum, or for
 * their turn to write.
 */
const MAX_THREADS = 3;
/**
 * Another worker starts once the main thread has spent this long on tasks that it had offered to
 * workers.
 */
const BUSY_MS = 6;
/** After a pause of this length, the main thread's busy time is counted from zero again. */
const QUIET_MS = 1000;

const loadOs = lazyRequire<typeof os>("node:os");

/**
 * Returns whether `ulimit -v` is too low for a worker. V8 aborts the whole process if it cannot reserve
 * a thread's memory.
 */
export function addressSpaceIsShort(): boolean {
  try {
    const limits = readFileSync("/proc/self/limits", "latin1");
    return Number(/^Max address space +(\d+)/m.exec(limits)?.[1]) < 2 ** 34;
  } catch {
    return false;
  }
}

class WorkerPool {
  /** True in a worker thread. A worker never starts other workers. */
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

  /**
   * Records that the main thread has been running an offered task since `start`, and starts a worker if
   * such time adds up.
   */
  noteBusy(start: number): void {
    const now = clock();
    this.busy = (start - this.lastBusy > QUIET_MS ? 0 : this.busy) + now - start;
    this.lastBusy = now;
    if (this.busy > BUSY_MS) this.grow();
  }

  /**
   * Starts one more worker, if the limit allows. A failure is ignored, because the main thread can run
   * every task itself.
   */
  grow(): void {
    if (this.onWorker || this.starting || this.count >= (this.limit ?? 1)) return;
    const script = workerScript();
    const possible = script !== undefined && isNode() && !addressSpaceIsShort();
    this.limit ??= possible ? Math.min(MAX_THREADS, loadOs().availableParallelism() - 1) : 0;
    try {
      if (script && this.limit > 0) this.start(script, (this.queue ??= new TaskQueue()));
    } catch {
      this.limit = this.count;
    }
  }

  private start({ script, isSource }: WorkerScript, queue: TaskQueue): void {
    const worker = new (loadThreads().Worker)(script, {
      eval: isSource,
      workerData: [queue.memory, shareBuffers()],
      // The worker gets its own stdout and stderr. Otherwise Node would open ours as streams, to
      // forward its output.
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
