import { nextTurn } from "../io/job-control.js";
import { END, type Pause, WAIT } from "../io/source.js";
import { type Task, taskDepth } from "./task.js";

/** Gives a stream's tasks back in order, and keeps the later ones under way meanwhile. */
export class InOrder<Step extends { task: Task<unknown> }> {
  private steps: Step[] = [];
  private ended = false;
  private failure: { error: unknown } | undefined;
  private starved = false;
  private yielded = false;

  /** What `produce` throws comes after the steps that it has given. */
  constructor(
    private readonly produce: () => Step | Pause,
    private readonly input: { wait(): Promise<void> },
  ) {}

  get length(): number {
    return this.steps.length;
  }

  /** The next step, with its task finished. */
  next(): Step | Pause {
    this.fill();
    const step = this.steps.at(0);
    if (step === undefined) {
      if (this.failure) throw this.failure.error;
      return this.ended ? END : WAIT;
    }
    // The input may only have paused for the event loop, and the workers must not run dry over that.
    this.yielded = this.starved && !this.yielded && step.task.isPosted && !step.task.isDone();
    if (this.yielded || !step.task.finish()) return WAIT;
    this.steps.shift();
    return step;
  }

  wait(): Promise<void> {
    if (this.steps.length === 0) return this.input.wait();
    if (this.starved) void this.input.wait();
    return nextTurn();
  }

  /** Drops the steps to come, and fails in their place. */
  fail(error: unknown): void {
    this.steps = [];
    this.ended = true;
    this.failure = { error };
  }

  private fill(): void {
    const { steps } = this;
    this.starved = false;
    try {
      while (
        !this.ended &&
        !this.starved &&
        steps.length < taskDepth() &&
        steps.at(-1)?.task.isShared !== false
      ) {
        const step = this.produce();
        if (step === END) this.ended = true;
        else if (step === WAIT) this.starved = true;
        else steps.push(step);
      }
    } catch (error) {
      this.ended = true;
      this.failure = { error };
    }
  }
}
