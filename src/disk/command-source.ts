// A shell command's output as a source, which ends well only if the command does.
import type { ChildProcess } from "node:child_process";
import fs from "node:fs";
import { EstreamError } from "../errors.js";
import { IterableSource } from "../io/iterable-source.js";
import type { ClosableSource } from "../io/source.js";
import { loadChildProcess } from "../lazy.js";
import { quote } from "../text/escape.js";
import { onInterrupt } from "./cleanup.js";

const MAX_STDERR = 2000;

// Node gives a child a socket, which programs cannot open as /dev/stdout. So cat stands between,
// and the command's status goes round it.
const THROUGH_A_PIPE = `exec 4>&1
status=$({ { /bin/sh -c "$0" 3>&- 4>&-; echo $? >&3; } | cat >&4 || echo 1 >&3; } 3>&1)
[ "$status" = 0 ] || exit "\${status%%[!0-9]*}"`;

/** Pairs of a process and its parent. */
function processTable(): number[][] {
  if (process.platform !== "linux") {
    const table = loadChildProcess().spawnSync("ps", ["-A", "-o", "pid=", "-o", "ppid="]).stdout;
    return String(table)
      .split("\n")
      .map((line) => line.trim().split(/\s+/).map(Number));
  }
  const pids = fs.readdirSync("/proc").filter((name) => /^\d+$/.test(name));
  return pids.flatMap((pid) => {
    try {
      const stat = fs.readFileSync(`/proc/${pid}/stat`, "latin1");
      return [[Number(pid), Number(stat.slice(stat.lastIndexOf(")")).split(" ")[2])]];
    } catch {
      return [];
    }
  });
}

/** A process group of its own would be simpler, but would cut the command off from the terminal. */
function signalFamily(pid: number, signal: NodeJS.Signals): void {
  if (process.platform === "win32") {
    return void loadChildProcess().spawnSync("taskkill", ["/pid", String(pid), "/t", "/f"]);
  }
  const family = new Set([pid]);
  const table = processTable();
  for (const member of family) {
    for (const [child, parent] of table) if (parent === member) family.add(child);
  }
  for (const member of family) {
    try {
      process.kill(member, signal);
    } catch {
      // It has ended by itself.
    }
  }
}

async function* outputOf(child: ChildProcess, label: string): AsyncGenerator<Buffer> {
  let stderr = "";
  child.stderr?.on("data", (chunk) => (stderr = (stderr + String(chunk)).slice(-MAX_STDERR)));
  const ended = new Promise<string | undefined>((resolve) => {
    child.on("error", (error) => resolve(`did not start: ${error.message}`));
    child.on("close", (status, signal) => {
      resolve(signal ? `was killed by ${signal}` : status ? `exited with ${status}` : undefined);
    });
  });
  if (child.stdout) yield* child.stdout;
  const failure = await ended;
  if (failure === undefined) return;
  const said = stderr.trim() === "" ? "" : `: ${quote(stderr.trim())}`;
  throw new EstreamError("io", `the command for ${label} ${failure}${said}`);
}

/** Unless `showsErrors`, what the command says on stderr goes only into the message of a failure. */
export function runCommand(command: string, label: string, showsErrors: boolean): ClosableSource {
  const stdio = ["ignore", "pipe", showsErrors ? "inherit" : "pipe"] as const;
  const { spawn } = loadChildProcess();
  const stop = (signal: NodeJS.Signals = "SIGTERM"): void => {
    const running = child.exitCode === null && child.signalCode === null;
    if (running && child.pid !== undefined) signalFamily(child.pid, signal);
  };
  const cancelCleanup = onInterrupt(stop);
  const child =
    process.platform === "win32"
      ? spawn(command, { shell: true, stdio: [...stdio] })
      : spawn("/bin/sh", ["-c", THROUGH_A_PIPE, command], { stdio: [...stdio] });
  const source = new IterableSource(outputOf(child, label), `the output for ${label}`);
  // Node drops the output of a child that exits before anyone has begun to read it.
  void source.wait();
  return {
    read: (target, start, length) => source.read(target, start, length),
    wait: () => source.wait(),
    close: () => {
      cancelCleanup();
      stop();
      source.close();
      child.stdout?.destroy();
      child.stderr?.destroy();
    },
  };
}
