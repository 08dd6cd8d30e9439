// Signals a process and its descendants. A process group of their own would be simpler, but it would
// cut them off from the terminal, where they may ask for a password.
import fs from "node:fs";
import { loadChildProcess } from "../lazy.js";

/** The wait for the processes to stop ends only once it has passed both, as a look can be slow. */
const MAX_FREEZE_MS = 2000;
const MIN_LOOKS = 20;

type ProcessRow = [pid: string, state: string, parent: string];

function processTable(): ProcessRow[] {
  if (process.platform !== "linux") {
    const columns = ["-A", "-o", "pid=", "-o", "state=", "-o", "ppid="];
    const lines = String(loadChildProcess().spawnSync("ps", columns).stdout).split("\n");
    return lines.map((line) => line.trim().split(/\s+/) as ProcessRow);
  }
  const pids = fs.readdirSync("/proc").filter((name) => /^\d+$/.test(name));
  return pids.flatMap((pid): ProcessRow[] => {
    try {
      const stat = fs.readFileSync(`/proc/${pid}/stat`, "latin1");
      const [, state, parent] = stat.slice(stat.lastIndexOf(")")).split(" ");
      return [[pid, state, parent]];
    } catch {
      return [];
    }
  });
}

/** False if the process has ended, or is another user's. */
function send(pid: number, signal: NodeJS.Signals): boolean {
  try {
    return process.kill(pid, signal);
  } catch {
    return false;
  }
}

/** Sends SIGSTOP to every descendant and adds it to `tree`, which maps a pid to whether that worked. */
function freezeDescendants(tree: Map<number, boolean>): void {
  const deadline = performance.now() + MAX_FREEZE_MS;
  // A process may finish a fork just before it stops, and only the next look shows that child.
  for (let looks = 0, quietLooks = 0; quietLooks < 2; looks++, quietLooks++) {
    if (looks >= MIN_LOOKS && performance.now() > deadline) return;
    for (const [id, state, parent] of processTable()) {
      const pid = Number(id);
      const isNew = !tree.has(pid) && tree.has(Number(parent));
      if (isNew) tree.set(pid, send(pid, "SIGSTOP"));
      if (isNew || (tree.get(pid) && state.startsWith("R"))) quietLooks = -1;
    }
  }
}

/** The tree is stopped first, so that none of it can start a process that the signal would miss. */
export function signalTree(root: number, signal: NodeJS.Signals): void {
  if (process.platform === "win32") {
    return void loadChildProcess().spawnSync("taskkill", ["/pid", String(root), "/t", "/f"]);
  }
  const tree = new Map([[root, send(root, "SIGSTOP")]]);
  try {
    freezeDescendants(tree);
  } finally {
    for (const pid of tree.keys()) send(pid, signal);
    for (const pid of tree.keys()) send(pid, "SIGCONT");
  }
}
