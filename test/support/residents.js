// Lets the `estream` of a plain command line run in a Node that has started already.
import { execFileSync, spawn, spawnSync } from "node:child_process";
import fs from "node:fs";
import { tmpdir } from "node:os";
import { fileURLToPath } from "node:url";

/** Signs that a line depends on the command having a process of its own. */
const NEEDS_PROCESS =
  /ulimit|umask|nohup|kill|wait|fifo|command -v|\/dev\/(?!null|zero)|\/proc\/|[<>]\(| & /;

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

// Node waits for V8's background tasks before it emits "beforeExit", which is when a resident replies. A
// background compiler that needs a garbage collection waits for the main thread in turn, and then
// neither goes on (nodejs/node#54918). With --single-threaded, V8 has no background tasks.
//
// The loop replies for a resident that has exited, but only if a shell is waiting. Otherwise it would
// block on the reply's FIFO, and the next shell would block on the request's.
const LOOP = `
umask 022
while [ -p "$2.request" ]; do
  "$0" --single-threaded "$1" "$2"
  status=$?
  if [ -e "$2.owed" ]; then rm "$2.owed"; echo $status > "$2.reply"; fi
done`;

function stopResident(place, loop) {
  // Node writes its coverage only as it exits in good order.
  if (process.env.NODE_V8_COVERAGE)
    spawnSync("sh", ["-c", ': > "$0.request"; read -r _ < "$0.reply"', place], { timeout: 30_000 });
  process.kill(-loop.pid, "SIGKILL");
}

function startResidents(env) {
  const folder = fs.mkdtempSync(`${tmpdir()}/estream-residents-`);
  const script = fileURLToPath(new URL("resident.cjs", import.meta.url));
  for (const place of PLACES.map((number) => `${folder}/${number}`)) {
    execFileSync("mkfifo", [`${place}.request`, `${place}.reply`]);
    const options = { env, detached: true, stdio: "ignore" };
    const loop = spawn("sh", ["-c", LOOP, process.execPath, script, place], options);
    loop.unref();
    process.on("exit", () => stopResident(place, loop));
  }
  process.on("exit", () => fs.rmSync(folder, { recursive: true, force: true }));
  return folder;
}

/** Each value of NODE_OPTIONS has residents of its own, which started with it. */
const preludes = new Map();

/**
 * Returns the line, with the shell code before it that sends its commands to residents where that is
 * safe. Any script that `env.NODE_OPTIONS` preloads must be fit to serve many commands.
 */
export function withResidents(line, env) {
  const isPlain = /\bestream /.test(line) && !NEEDS_PROCESS.test(line);
  if (!isPlain || process.platform !== "linux") return line;
  const options = env.NODE_OPTIONS ?? "";
  if (!preludes.has(options)) preludes.set(options, preludeFor(startResidents(env)));
  return `${preludes.get(options)}\n${line}`;
}
