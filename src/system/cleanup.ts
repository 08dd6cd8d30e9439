type Task = (signal?: NodeJS.Signals) => void;

const tasks = new Set<Task>();
let onFirstTask: (() => void) | undefined;

export function runCleanup(signal?: NodeJS.Signals): void {
  for (const task of [...tasks].reverse()) {
    try {
      task(signal);
    } catch {
      // The process is on its way out, and the other tasks must still run.
    }
  }
  tasks.clear();
}

function onExit(): void {
  runCleanup();
}

/** The library leaves signals alone. The command line starts to listen for them in `hook`. */
export function whenCleanupIsNeeded(hook: () => void): void {
  onFirstTask = hook;
}

/** Runs `task` if the process ends first. Returns a function that cancels that. */
export function onInterrupt(task: Task): () => void {
  onFirstTask?.();
  onFirstTask = undefined;
  if (tasks.size === 0) process.on("exit", onExit);
  tasks.add(task);
  return () => {
    if (tasks.delete(task) && tasks.size === 0) process.off("exit", onExit);
  };
}
