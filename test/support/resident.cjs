// A Node that runs one estream command after another, as starting Node costs more than most commands
// do. Each gets a fresh copy of the program, and the folder, environment and pipes of the shell that
// asked. residents.js has the other side.
const { isUtf8 } = require("node:buffer");
const fs = require("node:fs");
const { Writable } = require("node:stream");
const vm = require("node:vm");

const BIN = require.resolve("../../bin/estream.js");
const [, , place] = process.argv;
let startedWorker = false;

// The copies share their compiled code.
const { Script } = vm;
const scripts = {};
vm.Script = function (code, options) {
  return (scripts[options.filename] ??= new Script(code, options));
};

/** A new descriptor takes the lowest free number. */
function reopenStdio(pathOf) {
  for (const fd of [0, 1, 2]) {
    fs.closeSync(fd);
    fs.openSync(pathOf(fd), fd === 0 ? "r" : "w");
  }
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

function runNext() {
  const request = fs.readFileSync(`${place}.request`);
  const [shell, count, ...rest] = request.toString().split("\0").slice(0, -1);
  const variables = rest.splice(count).map((text) => text.split(/=(.*)/s, 2));
  // These take effect only as Node starts.
  if (!isUtf8(request) || variables.some(([name]) => name === "NODE_OPTIONS")) {
    fs.writeFileSync(`${place}.reply`, "declined\n");
    return runNext();
  }
  process.argv = [process.execPath, BIN, ...rest];
  for (const name of Object.keys(process.env)) delete process.env[name];
  Object.assign(process.env, Object.fromEntries(variables));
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
  fs.writeFileSync(`${place}.reply`, `${process.exitCode ?? 0}\n`);
  process.exitCode = undefined;
  setImmediate(runNext);
});
runNext();
