import { EstreamError } from "../errors.js";

/** Only a signal's handler waits for a task's promise, and not for long. */
type Task = (signal?: NodeJS.Signals) => unknown;

const tasks = new Set<Task>();
let onFirstTask: (() => void) | undefined;
let hasHadTask = false;
let ending = false;

/** From the first task on, a signal may wait for our handler, and so for the main thread. */
export function mayHandleSignals(): boolean {
  return hasHadTask;
}

/** The process is on its way out, and only cleanup should still be at work. */
export function isEnding(): boolean {
  return ending;
}

/** Returns the promises of the tasks that could not finish at once. */
export function runCleanup(signal?: NodeJS.Signals): Promise<unknown>[] {
  const unfinished: Promise<unknown>[] = [];
  for (const task of [...tasks].reverse()) {
    try {
      const result = task(signal);
      if (result instanceof Promise) unfinished.push(result.catch(() => undefined));
    } catch {
      // The process is on its way out, and the other tasks must still run.
    }
  }
  tasks.clear();
  // This silences the job, so it comes last: what a task says at once is still printed.
  ending = true;
  return unfinished;
}

function onExit(): void {
  void runCleanup();
}

/** The library leaves signals alone. The command line starts to listen for them in `hook`. */
export function whenCleanupIsNeeded(hook: () => void): void {
  onFirstTask = hook;
}

/**
 * Runs `task` if the process ends first. Returns a function that cancels that. Once cleanup has
 * begun it throws, so that nothing starts which would be left behind.
 */
export function onInterrupt(task: Task): () => void {
  if (ending) throw new EstreamError("io", "interrupted");
  if (!hasHadTask) onFirstTask?.();
  hasHadTask = true;
  if (tasks.size === 0) process.on("exit", onExit);
  tasks.add(task);
  return () => {
    if (tasks.delete(task) && tasks.size === 0) process.off("exit", onExit);
  };
}
