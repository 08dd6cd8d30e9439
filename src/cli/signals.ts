import { readFileSync } from "node:fs";
import { runCleanup, whenCleanupIsNeeded } from "../system/cleanup.js";
import { isTerminal } from "../system/terminal.js";

const SIGNALS = { SIGHUP: 1, SIGINT: 2, SIGQUIT: 3, SIGTERM: 15 } as const;

function procFile(path: string): string {
  try {
    return readFileSync(`/proc/${path}`, "latin1");
  } catch {
    return "";
  }
}

/**
 * nohup sets SIGHUP to be ignored, but Node resets that as it starts. So we infer nohup: no standard
 * stream is a terminal, and either `$_` names nohup, or we still have a controlling terminal, or
 * our parent ignores SIGHUP.
 */
function underNohup(): boolean {
  if (process.platform === "win32" || [0, 1, 2].some(isTerminal)) return false;
  if (/(^|\/)nohup$/.test(process.env._ ?? "")) return true;
  const hasTerminal = /\) \S+ \d+ \d+ \d+ [1-9]/.test(procFile("self/stat"));
  return hasTerminal || /^SigIgn:\s*\w*[13579bdf]$/m.test(procFile(`${process.ppid}/status`));
}

function die(signal: NodeJS.Signals, number: number): void {
  runCleanup(signal);
  process.removeAllListeners(signal);
  // A shell stops its loop only if we are killed by the signal, and not if we merely exit.
  if (process.platform !== "win32") process.kill(process.pid, signal);
  process.exit(128 + number);
}

export function handleSignals(): void {
  const ignoresHangup = underNohup();
  if (ignoresHangup) process.on("SIGHUP", () => undefined);
  whenCleanupIsNeeded(() => {
    for (const [signal, number] of Object.entries(SIGNALS) as [NodeJS.Signals, number][]) {
      if (signal !== "SIGHUP" || !ignoresHangup) process.on(signal, () => die(signal, number));
    }
  });
}
