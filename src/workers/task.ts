import { clock } from "../io/job-control.js";
import { isShared } from "../io/buffer-pool.js";
import {
  type TaskQueue,
  DONE,
  FREE,
  type TaskMessage,
  RETURNED,
  SLOTS,
  type Span,
  type Work,
} from "./task-queue.js";
import { workers } from "./pool.js";

/** The longest that the main thread blocks before it lets the event loop turn. */
const WAIT_MS = 4;
const GROUP_MS = 20;
const CANCEL_MS = 10_000;

/** Fewer bytes are done before another thread could have woken up. */
export const WORTH_OFFERING = 64 << 10;

/** By slot. */
const posted: (Task<unknown> | undefined)[] = [];

/** Work keeps its scratch memory to itself, so a task within a task must not make way for others. */
let insideTask = false;

function spanOf({ byteOffset, length }: Buffer): Span {
  return [byteOffset, length];
}

/** For work on files, which may be slow: tells when the main thread has been kept long enough. */
export function groupDeadline(): () => boolean {
  if (workers.onWorker) return () => false;
  const deadline = clock() + GROUP_MS;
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
  /** It went on the queue, whoever has run it since. */
  isShared = false;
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

  /** Runs it, or while a worker does so, another task. If it returns false, call again next turn. */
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

  /** Blocks until no worker is at work on it. For work with effects, which must end with its job. */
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
    else if (state !== RETURNED) return "posted";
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
