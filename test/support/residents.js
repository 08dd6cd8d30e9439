// Lets the `estream` of a plain command line run in a Node that has started already.
import { execFileSync, spawn } from "node:child_process";
import fs from "node:fs";
import { tmpdir } from "node:os";
import { fileURLToPath } from "node:url";

/** Signs that a line depends on the command having a process of its own. */
const NEEDS_PROCESS = /ulimit|umask|nohup|kill|wait|fifo|command -v|\/dev\/|\/proc\/|[<>]\(| & /;

/** One for each end of a pipe. A command that finds both busy is launched. */
const PLACES = [1, 2];

// A resident opens the shell's descriptors through /proc, which shares them only if they are pipes.
const preludeFor = (folder) => `
exec < <(exec cat) > >(exec cat) 2> >(exec cat >&2)
estream() (
  set -o noclobber
  [[ -p /dev/stdin && -p /dev/stdout && -p /dev/stderr ]] || exec estream "$@"
  for place in '${folder}'/{${PLACES}}; do
    { true > "$place.busy"; } 2> /dev/null || continue
    shell=$BASHPID
    (printf '%s\\0' $shell $# "$@"; exec env -0) >| "$place.request"
    status=$(< "$place.reply")
    rm "$place.busy"
    [[ $status == declined ]] || exit "$status"
    break
  done
  exec estream "$@"
)`;

function startResidents(env) {
  const folder = fs.mkdtempSync(`${tmpdir()}/estream-residents-`);
  const script = fileURLToPath(new URL("resident.cjs", import.meta.url));
  const loop =
    'umask 022; while [ -p "$2.request" ]; do "$0" --single-threaded-gc "$1" "$2"; echo $? > "$2.reply"; done';
  for (const place of PLACES.map((number) => `${folder}/${number}`)) {
    execFileSync("mkfifo", [`${place}.request`, `${place}.reply`]);
    const options = { env, detached: true, stdio: "ignore" };
    const child = spawn("sh", ["-c", loop, process.execPath, script, place], options);
    child.unref();
    process.on("exit", () => process.kill(-child.pid, "SIGKILL"));
  }
  process.on("exit", () => fs.rmSync(folder, { recursive: true, force: true }));
  return folder;
}

let prelude;

/** The line, with the shell code before it that sends its commands to residents where that is safe. */
export function withResidents(line, env) {
  const isPlain = /\bestream /.test(line) && !NEEDS_PROCESS.test(line) && !env.NODE_OPTIONS;
  if (!isPlain || process.platform !== "linux") return line;
  prelude ??= preludeFor(startResidents(env));
  return `${prelude}\n${line}`;
}
