// Handles signals such as SIGINT: it runs the registered cleanup tasks, and then lets the signal
// end the process.
import { readFileSync } from "node:fs";
import { runCleanup, whenCleanupIsNeeded } from "../system/cleanup.js";
import { isTerminal } from "../system/terminal.js";
import { printable } from "../text/messages.js";

const SIGNALS = { SIGHUP: 1, SIGINT: 2, SIGQUIT: 3, SIGTERM: 15 } as const;
const MAX_CLEANUP_MS = 5000;
const CLEANUP_FAILED =
  "the server did not answer in time, so an unfinished upload may be left there";

function procFile(path: string): string {
  try {
    return readFileSync(`/proc/${path}`, "latin1");
  } catch {
    return "";
  }
}

/**
 * Guesses whether we were started by nohup. nohup sets SIGHUP to be ignored, but Node undoes that
 * at startup, so we cannot check directly. We assume nohup if no standard stream is a terminal and
 * one of these holds: `$_` names nohup, we still have a controlling terminal, or our parent ignores
 * SIGHUP.
 */
function underNohup(): boolean {
  if (process.platform === "win32" || [0, 1, 2].some(isTerminal)) return false;
  if (/(^|\/)nohup$/.test(process.env._ ?? "")) return true;
  const hasTerminal = /\) \S+ \d+ \d+ \d+ [1-9]/.test(procFile("self/stat"));
  return hasTerminal || /^SigIgn:\s*\w*[13579bdf]$/m.test(procFile(`${process.ppid}/status`));
}

function die(signal: NodeJS.Signals, number: number): void {
  process.removeAllListeners(signal);
  // We re-raise the signal instead of just exiting, because a shell that runs us in a loop stops
  // the loop only if the signal killed us.
  if (process.platform !== "win32") process.kill(process.pid, signal);
  process.exit(128 + number);
}

/**
 * Prints the result of a cleanup task if that result is a list of warnings, and ignores any other
 * result.
 */
function printWarnings(warnings: unknown): void {
  if (!Array.isArray(warnings)) return;
  for (const warning of warnings)
    process.stderr.write(`estream: warning: ${printable(String(warning))}\n`);
}

/**
 * Runs the cleanup tasks, waits up to five seconds for them, and ends the process. A second signal
 * ends the process at once, because no tasks are left to run by then.
 */
function cleanUpAndDie(signal: NodeJS.Signals, number: number): void {
  const unfinished = runCleanup(signal);
  if (unfinished.length === 0) return die(signal, number);
  void Promise.all(unfinished.map((task) => task.then(printWarnings))).then(() =>
    die(signal, number),
  );
  setTimeout(() => {
    printWarnings([CLEANUP_FAILED]);
    die(signal, number);
  }, MAX_CLEANUP_MS);
}

/**
 * Arranges for cleanup tasks to run when a signal arrives. The handlers are installed only once
 * there is something to clean up. Under nohup, SIGHUP is ignored.
 */
export function handleSignals(): void {
  const ignoresHangup = underNohup();
  if (ignoresHangup) process.on("SIGHUP", () => undefined);
  whenCleanupIsNeeded(() => {
    for (const [signal, number] of Object.entries(SIGNALS) as [NodeJS.Signals, number][]) {
      if (signal !== "SIGHUP" || !ignoresHangup)
        process.on(signal, () => cleanUpAndDie(signal, number));
    }
  });
}
