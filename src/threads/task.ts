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
/** A solid group that is cut short compresses worse, so only a very slow disk may do that. */
const [GROUP_MS, SOLID_GROUP_MS] = [20, 2000];
const CANCEL_MS = 10_000;

/** A smaller task is finished before another thread could wake up. */
export const WORTH_OFFERING = 64 << 10;

/** The task in each slot of the queue. */
const posted: (Task<unknown> | undefined)[] = [];

/** A task that another task starts is never offered. Waiting for it would run other tasks on this
 * thread, and those would overwrite the scratch memory that the outer task is using. */
let insideTask = false;

function spanOf({ byteOffset, length }: Buffer): Span {
  return [byteOffset, length];
}

/** Gives a function that says when slow work on files should stop, to free the main thread. */
export function groupDeadline(isSolid = false): () => boolean {
  if (workers.onWorker) return () => false;
  const deadline = clock() + (isSolid ? SOLID_GROUP_MS : GROUP_MS);
  return () => clock() > deadline;
}

/** How many tasks to have under way, so that no worker runs dry. */
export function taskDepth(): number {
  return workers.count === 0 ? 1 : 2 + 2 * workers.count;
}

/**
 * One piece of work, which a worker may do if it is offered, and the main thread does otherwise.
 * Its buffers are its own until it has finished: to abandon a task, drop them with it.
 */
export class Task<Result> {
  private outcome: { result: Result } | { error: unknown } | undefined;
  /** It was put on the queue, even if the main thread then took it back. */
  isShared = false;
  /** A worker began it, and then failed or died. */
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

  /** Whether a worker has it, or may yet take it. */
  get isPosted(): boolean {
    return this.slot >= 0;
  }

  /** Throws what the work threw. Call after `finish`. */
  get result(): Result {
    const outcome = this.outcome!;
    if ("error" in outcome) throw outcome.error;
    return outcome.result;
  }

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

  /** Runs it here, unless a worker is running it: then it runs another task, or waits briefly.
   * Returns false if it is not done yet, so that the caller can let the event loop turn. */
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

  /** Blocks until no worker is running it, so that a job's writes do not outlast the job. */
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

/** Gives a stream's steps back in order, each with its task finished, and keeps later ones under way. */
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
      // The input may only pause for the event loop. If it takes longer, what is done must go on.
      if (await (queue.length > 0 ? Promise.race([coming, nextTurn()]) : coming)) continue;
    }
    while (!queue[0].task.finish()) await nextTurn();
    yield queue.shift()!;
  }
  if (failure) throw failure;
}
