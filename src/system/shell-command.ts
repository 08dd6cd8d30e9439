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
 * Node gives a child sockets, which programs cannot open as /dev/stdin or /dev/stdout. So a `cat`
 * on each side gives the command real pipes, and its status comes back on descriptor 3.
 */
function withRealPipes(hasInput: boolean): string {
  const command = `${hasInput ? "cat 2>&- | " : ""}/bin/sh -c "$0" 3>&- 4>&-`;
  return `exec 4>&1
status=$({ { ${command}; echo $? >&3; } | cat >&4 || echo 1 >&3; } 3>&1)
[ "$status" = 0 ] || exit "\${status%%[!0-9]*}"`;
}

interface ShellOptions {
  /** What it reads on stdin. Without this it has no stdin. */
  input?: Uint8Array;
  /** Added to our own environment. */
  variables?: Record<string, string>;
  /** Whether it writes to our stderr. If not, the end of what it writes goes into a failure's reason. */
  showsErrors: boolean;
}

interface CommandFailure {
  /** Undefined if the shell itself did not start, or was killed. */
  status?: number;
  /** Completes a sentence that starts with "the command". */
  reason: string;
}

/** A running command. Begin to read `output` at once, and call `close` in every case. */
export class ShellCommand {
  /** Set when `output` ends, if the command did not succeed. */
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
    // A command may well exit without reading.
    this.child.stdin?.on("error", () => undefined).end(input);
  }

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
    // The pipe stays open until `close` has signalled the command, which would otherwise complain.
    if (child.stdout) yield* child.stdout.iterator({ destroyOnReturn: false });
    this.failure = await ended;
  }

  /** Ends the command, if it is still running. */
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

/** Shell syntax in which a `|` is not a pipe, or not one that feeds the command's output. */
const SH_NOT_A_PIPE = [
  /\\./,
  /'[^']*'/,
  /"(?:\\.|[^"\\])*"/,
  /`[^`]*`/,
  /\$\((?:[^()]|\([^()]*\))*\)/,
  /\$\{[^}]*\}/,
  /(?<![^\s;&|(])#[^\n]*/,
  // The text of a here-document.
  /(?<=<<-?\s*['"]?(\w+)\b[^\n]*)\n.*?^\t*\1$/,
  // The patterns of a case statement.
  /(?:\bcase\s+\S+\s+in\s|;;)(?!\s*esac\b)[^)]*\)/,
  /[|>]\|/,
];
const CMD_NOT_A_PIPE = [/\^./, /"[^"]*"/, /\|\|/];

/** Whether the shell would hide the failure of a program in `command` that feeds another. */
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

/** A shell command's output, which throws at its end if the command failed. */
export function runCommand(command: string, label: string, showsErrors: boolean): Source {
  const running = new ShellCommand(command, { showsErrors });
  const source = new IterableSource(checkedOutput(running, label), `the output for ${label}`);
  // Node drops the output of a child that exits before anyone has begun to read it.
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

// Signals a process and its descendants. A process group of their own would be simpler, but it would
// cut them off from the terminal, where they may ask for a password.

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
