const SIGNALS = { SIGHUP: 1, SIGINT: 2, SIGTERM: 15 } as const;
const tasks = new Set<() => void>();
let listening = false;

function runTasks(): void {
  for (const task of [...tasks].reverse()) {
    try {
      task();
    } catch {
      // The process is on its way out, and the other tasks must still run.
    }
  }
  tasks.clear();
}

function listen(): void {
  listening = true;
  process.on("exit", runTasks);
  for (const [signal, number] of Object.entries(SIGNALS)) {
    process.once(signal, () => {
      runTasks();
      // Dying of the signal, not exiting, is what makes a shell loop stop as well.
      process.kill(process.pid, signal);
      process.exit(128 + number);
    });
  }
}

/** Runs `task` if a signal or a crash ends the process. Returns a function that cancels that. */
export function onInterrupt(task: () => void): () => void {
  if (!listening) listen();
  tasks.add(task);
  return () => void tasks.delete(task);
}
