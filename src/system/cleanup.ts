// Keeps the cleanup tasks, such as removing temporary files, that must run if the process exits or
// is interrupted in the middle of a job.
import { EstreamError } from "../errors.js";

/**
 * A cleanup task. If it returns a promise, a signal handler waits briefly for that promise, but an
 * ordinary exit does not.
 */
type Task = (signal?: NodeJS.Signals) => unknown;

const tasks = new Set<Task>();
let onFirstTask: (() => void) | undefined;
let hasHadTask = false;
let ending = false;

/**
 * Returns whether any cleanup task has ever been registered. From then on the process may have
 * signal handlers, which cannot run while the main thread is blocked.
 */
export function mayHandleSignals(): boolean {
  return hasHadTask;
}

/**
 * Returns whether the cleanup tasks have run, which means that the process is about to exit and
 * jobs should do nothing more.
 */
export function isEnding(): boolean {
  return ending;
}

/**
 * Runs all cleanup tasks, newest first, and ignores their errors. Returns the promises of the tasks
 * that are asynchronous.
 */
export function runCleanup(signal?: NodeJS.Signals): Promise<unknown>[] {
  const unfinished: Promise<unknown>[] = [];
  for (const task of [...tasks].reverse()) {
    try {
      const result = task(signal);
      if (result instanceof Promise) unfinished.push(result.catch(() => undefined));
    } catch {
      // The error is ignored, because the process is exiting and the other tasks must still run.
    }
  }
  tasks.clear();
  // Setting `ending` suppresses the job's messages. It is set last, so that the messages which the
  // tasks print synchronously still appear.
  ending = true;
  return unfinished;
}

function onExit(): void {
  void runCleanup();
}

/**
 * Sets a hook that is called when the first cleanup task is registered. The command line uses it to
 * install its signal handlers. The library itself never installs any.
 */
export function whenCleanupIsNeeded(hook: () => void): void {
  onFirstTask = hook;
}

/**
 * Registers `task` to run if the process exits or is interrupted, and returns a function that
 * unregisters it. Throws if cleanup has already run, so that the caller does not create something
 * that nobody would clean up.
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
