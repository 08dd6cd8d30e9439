// The main thread's side of the worker pool: a `Task` is offered to the workers, and is run on the main
// thread if no worker has begun it by the time its result is needed.
import { isShared } from "../io/buffer-pool.js";
import { clock, nextTurn } from "../io/job-control.js";
import {
  DONE,
  FREE,
  RETURNED,
  SLOTS,
  type Span,
  type TaskMessage,
  type TaskQueue,
  type Work,
  workers,
} from "./pool.js";

/** The longest that the main thread blocks before it lets the event loop turn. */
const WAIT_MS = 4;
/**
 * The longest that a task may work on files on the main thread. The limit for a solid group is long,
 * because a group that is cut short compresses worse.
 */
const [SMALL_FILES_MS, SOLID_GROUP_MS] = [20, 2000];
const CANCEL_MS = 10_000;

/**
 * A task with fewer bytes than this is not offered, because it would be finished before a worker could
 * wake up.
 */
export const WORTH_OFFERING = 64 << 10;

/** The task in each slot of the queue. */
const posted: (Task<unknown> | undefined)[] = [];

/**
 * True while this thread is running a task. A task that is started then is never offered. Waiting for
 * it could run other tasks on this thread, and they would overwrite the scratch memory of the outer
 * task.
 */
let insideTask = false;

function spanOf({ byteOffset, length }: Buffer): Span {
  return [byteOffset, length];
}

/**
 * Returns a function that says whether a task on many files has held the main thread for too long, and
 * should stop early. On a worker it always returns false.
 */
export function taskDeadline(isSolid = false): () => boolean {
  if (workers.onWorker) return () => false;
  const deadline = clock() + (isSolid ? SOLID_GROUP_MS : SMALL_FILES_MS);
  return () => clock() > deadline;
}

/** Returns how many tasks a job should keep started, so that no worker runs out of work. */
export function taskDepth(): number {
  return workers.count === 0 ? 1 : 2 + 2 * workers.count;
}

/**
 * One piece of work. A worker may run it if it is offered, and otherwise the main thread does. The task
 * owns its buffers until it has finished, so the buffers of an abandoned task must be dropped and not
 * released.
 */
export class Task<Result> {
  private outcome: { result: Result } | { error: unknown } | undefined;
  /** True if the task was ever put on the queue, even if the main thread then took it back. */
  isShared = false;
  /** True if a worker began the task, and then failed or died. */
  wasReturned = false;
  private slot = -1;
  private offered = false;

  private constructor(
    private readonly work: Work<never, Result>,
    private readonly request: object,
    readonly input: Buffer,
    readonly output: Buffer,
  ) {}

  static of<Request extends object, Result>(
    work: Work<Request, Result>,
    request: Request,
    input: Buffer,
    output: Buffer,
  ): Task<Result> {
    return new Task(work, request, input, output);
  }

  /** Whether the task is on the queue, where a worker is running it or may yet take it. */
  get isPosted(): boolean {
    return this.slot >= 0;
  }

  /** The task's result, once `finish` has returned true. If the work threw an error, this throws it. */
  get result(): Result {
    const outcome = this.outcome!;
    if ("error" in outcome) throw outcome.error;
    return outcome.result;
  }

  /** Puts the task on the queue, if there is a worker, a free slot, and its buffers are shared. */
  offer(): this {
    if (insideTask) return this;
    this.offered = true;
    const { queue } = workers;
    if (!queue || workers.count === 0 || !isShared(this.input) || !isShared(this.output))
      return this;
    let slot = 0;
    // An abandoned task is never asked for its result, so its slot is cleared here.
    while (slot < SLOTS && posted[slot]?.poll(queue) === "posted") slot++;
    if (slot === SLOTS || !queue.writeMessage(slot, this.message())) return this;
    posted[(this.slot = slot)] = this;
    this.isShared = true;
    queue.post(slot);
    return this;
  }

  isDone(): boolean {
    if (this.isPosted) this.poll(workers.queue!);
    return this.outcome !== undefined;
  }

  /**
   * Runs the task on this thread, unless a worker is running it. In that case this runs another posted
   * task, or waits briefly. Returns false if the task is not done yet, so that the caller can let the
   * event loop turn and call again.
   */
  finish(): boolean {
    const { queue } = workers;
    if (queue && this.isPosted && this.poll(queue) === "posted" && !this.takeBack(queue)) {
      const other = posted[queue.find("newest")];
      if (other?.takeBack(queue)) other.runHere();
      else queue.awaitSlot(this.slot, WAIT_MS);
      if (this.poll(queue) === "posted") return false;
    }
    if (!this.outcome) this.runHere();
    return true;
  }

  /**
   * Withdraws the task, or blocks until the worker that has it is done, so that no task outlasts its
   * job.
   */
  cancel(): void {
    const { queue } = workers;
    if (queue && this.isPosted && !this.takeBack(queue)) queue.awaitSlot(this.slot, CANCEL_MS);
  }

  private message(): TaskMessage {
    const request = this.request as TaskMessage[1];
    const buffers = Object.keys(request).filter((field) => Buffer.isBuffer(request[field]));
    return [this.work.name, request, buffers, spanOf(this.input), spanOf(this.output)];
  }

  private poll(queue: TaskQueue): "posted" | "back" {
    const state = queue.state(this.slot);
    if (state === DONE) this.outcome = { result: queue.readMessage(this.slot) as Result };
    else if (state === RETURNED) this.wasReturned = true;
    else return "posted";
    queue.setState(this.slot, FREE);
    this.leaveSlot();
    return "back";
  }

  private takeBack(queue: TaskQueue): boolean {
    const claimed = queue.claim(this.slot, FREE);
    if (claimed) this.leaveSlot();
    return claimed;
  }

  private leaveSlot(): void {
    posted[this.slot] = undefined;
    this.slot = -1;
  }

  private runHere(): void {
    const start = this.offered ? clock() : 0;
    const wasInside = insideTask;
    insideTask = true;
    try {
      this.outcome = { result: this.work.run(this.request as never, this.input, this.output) };
    } catch (error) {
      this.outcome = { error };
    }
    insideTask = wasInside;
    if (this.offered) workers.noteBusy(start);
  }
}

/**
 * Yields `steps` in their order, each once its task has finished. It reads ahead, so that workers can
 * run later tasks meanwhile. If `steps` fails, the earlier steps are yielded before the error is
 * thrown.
 */
export async function* inOrder<Step extends { task: Task<unknown> }>(
  steps: AsyncIterator<Step>,
): AsyncGenerator<Step, void> {
  const queue: Step[] = [];
  let coming: Promise<true> | undefined;
  let ended = false;
  let failure: Error | undefined;
  const pull = async (): Promise<true> => {
    const step = await steps.next().catch((error: Error) => void (failure = error));
    if (step && !step.done) queue.push(step.value);
    else ended = true;
    coming = undefined;
    return true;
  };
  while (!ended || queue.length > 0) {
    if (!ended && queue.length < taskDepth() && queue.at(-1)?.task.isShared !== false) {
      coming ??= pull();
      // This waits for the next step for one turn of the event loop at most, so that slow input does
      // not hold back finished steps.
      if (await (queue.length > 0 ? Promise.race([coming, nextTurn()]) : coming)) continue;
    }
    while (!queue[0].task.finish()) await nextTurn();
    yield queue.shift()!;
  }
  if (failure) throw failure;
}
