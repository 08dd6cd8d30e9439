// A Node that runs one estream command after another, as starting Node costs more than most commands
// do. Each gets a fresh copy of the program, and the folder, environment and pipes of the shell that
// asked. residents.js has the other side.
const { isUtf8 } = require("node:buffer");
const fs = require("node:fs");
const { Writable } = require("node:stream");
const vm = require("node:vm");

const BIN = require.resolve("../../bin/estream.js");
const [, , place] = process.argv;
const { NODE_OPTIONS: startOptions = "" } = process.env;
let startedWorker = false;

// The copies share their compiled code.
const { Script } = vm;
const scripts = {};
vm.Script = function (code, options) {
  return (scripts[options.filename] ??= new Script(code, options));
};

/**
 * Node has no dup2, but a new descriptor takes the lowest free number. Another thread may hold that
 * number for a moment, as when the C library reads a file in /proc, so this tries until it gets it.
 */
function reopenStdio(pathOf) {
  for (const fd of [0, 1, 2]) {
    const open = () => fs.openSync(pathOf(fd), fd === 0 ? "r" : "w");
    fs.closeSync(fd);
    for (let opened = open(); opened !== fd; opened = open()) fs.closeSync(opened);
  }
}

/** The file `.owed` tells the loop that started this resident that a shell is waiting for a reply. */
function reply(text) {
  fs.rmSync(`${place}.owed`);
  fs.writeFileSync(`${place}.reply`, `${text}\n`);
}

/** Node's own streams would stay with the first command's pipes. */
function renewStreams() {
  const writing = (fd) =>
    new Writable({ write: (chunk, _, done) => done(void fs.writeFileSync(fd, chunk)) });
  const stdin = () => fs.createReadStream("", { fd: 0, autoClose: false });
  Object.defineProperties(process, {
    stdin: { get: stdin },
    stdout: { value: writing(1) },
    stderr: { value: writing(2) },
  });
}

function holdsFile() {
  return fs.readdirSync("/proc/self/fd").some((fd) => {
    const stats = fs.statSync(`/proc/self/fd/${fd}`, { throwIfNoEntry: false });
    return stats?.isFile() && stats.dev === fs.statSync(".").dev;
  });
}

/** Waits for a request, and starts its command. An empty request asks the resident to exit. */
function runNext() {
  const request = fs.readFileSync(`${place}.request`);
  fs.writeFileSync(`${place}.owed`, "");
  if (request.length === 0) process.exit(0);
  const [shell, count, ...rest] = request.toString().split("\0").slice(0, -1);
  const variables = rest.splice(count).map((text) => text.split(/=(.*)/s, 2));
  const environment = Object.fromEntries(variables);
  // Node takes raw bytes and NODE_OPTIONS only as it starts.
  if (!isUtf8(request) || (environment.NODE_OPTIONS ?? "") !== startOptions) {
    reply("declined");
    return runNext();
  }
  process.argv = [process.execPath, BIN, ...rest];
  for (const name of Object.keys(process.env)) delete process.env[name];
  Object.assign(process.env, environment);
  process.chdir(`/proc/${shell}/cwd`);
  reopenStdio((fd) => `/proc/${shell}/fd/${fd}`);
  renewStreams();
  delete require.cache[BIN];
  require(BIN);
}

process.on("worker", () => (startedWorker = true));
process.on("beforeExit", () => {
  // Only a real exit clears these away. The loop that started this then replies, and starts another.
  if (startedWorker || process.listenerCount("exit") > 0 || holdsFile()) return;
  for (const name of process.eventNames())
    if (/^SIG/.test(String(name))) process.removeAllListeners(name);
  reopenStdio(() => "/dev/null");
  reply(process.exitCode ?? 0);
  process.exitCode = undefined;
  setImmediate(runNext);
});
runNext();
