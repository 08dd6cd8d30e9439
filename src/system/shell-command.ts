// Runs the shell commands that a user gives: --command, --wrap-command and --unwrap-command.
import type { ChildProcess } from "node:child_process";
import fs from "node:fs";
import { EstreamError } from "../errors.js";
import { IterableSource } from "../io/caller-streams.js";
import { readUpTo, type Source, sourceOf } from "../io/source.js";
import { loadChildProcess } from "../runtime.js";
import { quote } from "../text/messages.js";
import { onInterrupt } from "./cleanup.js";
import { setUpStandardStream } from "./standard-streams.js";

const MAX_STDERR = 2000;

/**
 * Returns a shell script that runs the command in $0 with real pipes as its stdin and stdout. Node
 * connects a child through sockets, which programs cannot open as /dev/stdin or /dev/stdout. So the
 * script puts a `cat` on each side of the command, and passes the command's exit status out of the
 * pipeline on descriptor 3.
 */
function withRealPipes(hasInput: boolean): string {
  const command = `${hasInput ? "cat 2>&- | " : ""}/bin/sh -c "$0" 3>&- 4>&-`;
  return `exec 4>&1
status=$({ { ${command}; echo $? >&3; } | cat >&4 || echo 1 >&3; } 3>&1)
[ "$status" = 0 ] || exit "\${status%%[!0-9]*}"`;
}

interface ShellOptions {
  /** The bytes to send to the command's stdin. Without them, its stdin is empty. */
  input?: Uint8Array;
  /** Environment variables for the command, in addition to those of this process. */
  variables?: Record<string, string>;
  /**
   * Whether the command writes straight to our stderr. If not, its stderr is captured, and the last
   * part of it is included in the reason for a failure.
   */
  showsErrors: boolean;
}

interface CommandFailure {
  /** The exit status. It is undefined if the shell did not start, or was killed by a signal. */
  status?: number;
  /** Why the command failed, worded to follow "the command", as in "exited with 1". */
  reason: string;
}

/**
 * A running shell command. The caller must start reading `output` at once, and must always call
 * `close`.
 */
export class ShellCommand {
  /** Why the command failed, if it did. This is set only once `output` has ended. */
  failure: CommandFailure | undefined;
  private readonly child: ChildProcess;
  private readonly cancelCleanup = onInterrupt((signal) => this.stop(signal));

  constructor(command: string, { input, variables, showsErrors }: ShellOptions) {
    const { spawn } = loadChildProcess();
    const stdio = [input ? "pipe" : "ignore", "pipe", showsErrors ? "inherit" : "pipe"] as const;
    if (showsErrors) setUpStandardStream(2);
    const options = { stdio: [...stdio], env: { ...process.env, ...variables } };
    this.child =
      process.platform === "win32"
        ? spawn(command, { ...options, shell: true })
        : spawn("/bin/sh", ["-c", withRealPipes(input !== undefined), command], options);
    // Write errors are ignored, because a command may exit without reading its input.
    this.child.stdin?.on("error", () => undefined).end(input);
  }

  /** Yields the command's stdout, and then waits for the command to exit. */
  async *output(): AsyncGenerator<Buffer> {
    const { child } = this;
    let stderr = "";
    child.stderr?.on("data", (chunk) => (stderr = (stderr + String(chunk)).slice(-MAX_STDERR)));
    const ended = new Promise<CommandFailure | undefined>((resolve) => {
      child.on("error", (error) => resolve({ reason: `did not start: ${error.message}` }));
      child.on("close", (status, signal) => {
        const said = stderr.trim() === "" ? "" : `: ${quote(stderr.trim())}`;
        if (signal) resolve({ reason: `was killed by ${signal}${said}` });
        else resolve(status ? { status, reason: `exited with ${status}${said}` } : undefined);
      });
    });
    // If the caller stops reading early, the pipe must stay open until `close` has signalled the
    // command. Otherwise the command would print an error about a broken pipe.
    if (child.stdout) yield* child.stdout.iterator({ destroyOnReturn: false });
    this.failure = await ended;
  }

  /** Terminates the command if it is still running, and closes its pipes. */
  close(): void {
    this.cancelCleanup();
    this.stop();
    for (const stream of this.child.stdio ?? []) stream?.destroy();
  }

  private stop(signal: NodeJS.Signals = "SIGTERM"): void {
    const { pid, exitCode, signalCode } = this.child;
    if (pid !== undefined && exitCode === null && signalCode === null) signalTree(pid, signal);
  }
}

/**
 * These patterns match shell syntax in which a `|` is not a pipe, such as quotes and `||`, or is a
 * pipe that does not produce the command's output, such as one inside `$(...)`.
 */
const SH_NOT_A_PIPE = [
  /\\./,
  /'[^']*'/,
  /"(?:\\.|[^"\\])*"/,
  /`[^`]*`/,
  /\$\((?:[^()]|\([^()]*\))*\)/,
  /\$\{[^}]*\}/,
  /(?<![^\s;&|(])#[^\n]*/,
  // This matches the text of a here-document.
  /(?<=<<-?\s*['"]?(\w+)\b[^\n]*)\n.*?^\t*\1$/,
  // This matches the patterns of a case statement, such as `a|b)`.
  /(?:\bcase\s+\S+\s+in\s|;;)(?!\s*esac\b)[^)]*\)/,
  /[|>]\|/,
];
const CMD_NOT_A_PIPE = [/\^./, /"[^"]*"/, /\|\|/];

/**
 * Returns whether `command` has a pipeline and does not set pipefail. The shell then reports only
 * the last program's status, and hides the failure of an earlier program.
 */
export function hasUncheckedPipeline(command: string): boolean {
  if (/\bset\s[^;\n]*\bpipefail\b/.test(command)) return false;
  const patterns = process.platform === "win32" ? CMD_NOT_A_PIPE : SH_NOT_A_PIPE;
  const notAPipe = new RegExp(patterns.map(({ source }) => source).join("|"), "gms");
  return command.replace(notAPipe, "").includes("|");
}

async function* checkedOutput(running: ShellCommand, label: string): AsyncGenerator<Buffer> {
  yield* running.output();
  const { failure } = running;
  if (failure) throw new EstreamError("io", `the command for ${label} ${failure.reason}`);
}

/**
 * Starts a shell command, and returns a source that reads its stdout. If the command fails, the
 * source throws at the end of that output.
 */
export function runCommand(command: string, label: string, showsErrors: boolean): Source {
  const running = new ShellCommand(command, { showsErrors });
  const source = new IterableSource(checkedOutput(running, label), `the output for ${label}`);
  // The first read starts at once, because Node discards the output of a child that exits before
  // anyone has begun to read it.
  const started = readUpTo(source, 1).then((first) => sourceOf(first, source));
  started.catch(() => undefined);
  return {
    read: async (into) => (await started).read(into),
    close: () => {
      source.close();
      running.close();
    },
  };
}

// The code below sends a signal to a process and all of its descendants. Putting them in a process
// group of their own would be simpler, but would cut them off from the terminal, where they may
// need to ask for a password.

/**
 * `freezeDescendants` gives up only when it has both spent this long and scanned the process table
 * `MIN_SCANS` times. Time alone is not enough, because one scan can be slow.
 */
const MAX_FREEZE_MS = 2000;
const MIN_SCANS = 20;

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

/** Sends a signal. Returns false if the process has ended, or belongs to another user. */
function send(pid: number, signal: NodeJS.Signals): boolean {
  try {
    return process.kill(pid, signal);
  } catch {
    return false;
  }
}

/**
 * Sends SIGSTOP to every descendant of the processes in `tree`, and adds each descendant to `tree`.
 * The map's values say whether the signal could be sent to that pid.
 */
function freezeDescendants(tree: Map<number, boolean>): void {
  const deadline = performance.now() + MAX_FREEZE_MS;
  // A process may finish a fork just before it stops, and only the next scan shows the child. So
  // the loop ends only after two scans in a row have found no new or running process.
  for (let scans = 0, quietScans = 0; quietScans < 2; scans++, quietScans++) {
    if (scans >= MIN_SCANS && performance.now() > deadline) return;
    for (const [id, state, parent] of processTable()) {
      const pid = Number(id);
      const isNew = !tree.has(pid) && tree.has(Number(parent));
      if (isNew) tree.set(pid, send(pid, "SIGSTOP"));
      if (isNew || (tree.get(pid) && state.startsWith("R"))) quietScans = -1;
    }
  }
}

/**
 * Sends `signal` to `root` and all of its descendants. They are paused with SIGSTOP first, so that
 * none of them can start a new process that the signal would miss.
 */
function signalTree(root: number, signal: NodeJS.Signals): void {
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
