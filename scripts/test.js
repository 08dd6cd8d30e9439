// node scripts/test.js [--whole] [FOLDER | FILE]...
//
// Runs tests, with a time limit on each: those in test/library and test/cli, unless others are named.
// Those two are run quickly, with sampled sweeps and small fixtures, unless --whole is given.
import { execFileSync } from "node:child_process";
import fs from "node:fs";
import { availableParallelism, tmpdir } from "node:os";
import { basename, dirname, join, resolve } from "node:path";
import { run } from "node:test";
import { spec } from "node:test/reporters";
import { parseArgs } from "node:util";

const EVERYDAY = ["library", "cli"];
const { values, positionals } = parseArgs({
  options: { whole: { type: "boolean" } },
  allowPositionals: true,
});

function filesOf(name) {
  const path = fs.existsSync(join("test", name)) ? resolve("test", name) : resolve(name);
  if (fs.statSync(path).isFile()) return [path];
  const found = fs.readdirSync(path).filter((entry) => entry.endsWith(".test.js"));
  if (found.length === 0) throw new Error(`there is no test in ${path}`);
  return found.map((entry) => join(path, entry));
}

const files = (positionals.length > 0 ? positionals : EVERYDAY).flatMap(filesOf);
// Long files start first, so that no core is idle at the end. `node --test` would sort them by name.
files.sort((one, other) => fs.statSync(other).size - fs.statSync(one).size);

/** Containers often make /dev/shm small, or forbid running programs from it. */
function hasUsableRamDisk() {
  try {
    const { bavail, bsize } = fs.statfsSync("/dev/shm");
    const mounts = fs.readFileSync("/proc/self/mounts", "utf8");
    fs.accessSync("/dev/shm", fs.constants.W_OK);
    return bavail * bsize > 2 ** 32 && !/ \/dev\/shm .*noexec/.test(mounts);
  } catch {
    return false;
  }
}

// The everyday tests write and flush a great many files, which is much faster in memory.
// Set TMPDIR to run them on another file system.
const isEveryday = files.every((file) => EVERYDAY.includes(basename(dirname(file))));
const inMemory = isEveryday && !process.env.TMPDIR && hasUsableRamDisk();
const scratch = fs.mkdtempSync(join(inMemory ? "/dev/shm" : tmpdir(), "estream-"));
// Some tests run commands as another user.
fs.chmodSync(scratch, 0o1777);
process.on("exit", () => fs.rmSync(scratch, { recursive: true, force: true, maxRetries: 5 }));
process.on("SIGINT", () => process.exit(130));
process.env.TMPDIR = scratch;
process.env.TEST_QUICK = isEveryday && !values.whole ? "1" : "0";

// Node would parse these certificates at each start, and the everyday tests use no TLS.
if (isEveryday) delete process.env.NODE_EXTRA_CA_CERTS;
else process.env.TEST_SECONDS ??= "900";

// The first run of the command saves its bytecode, which must not show in a test that traces system calls.
execFileSync(process.execPath, ["bin/estream.js", "--version"]);

const execArgv = [
  `--import=${new URL("../test/support/time-limit.js", import.meta.url)}`,
  // With every core busy, the collector's helper threads mostly spin.
  "--single-threaded-gc",
];
// Node 20 has no execArgv option, and passes on the flags of this process.
process.execArgv.push(...execArgv);
// Many tests wait, for a timeout or a slow reader, and other files can use that time.
run({ files, execArgv, concurrency: 2 * availableParallelism() })
  .on("test:fail", ({ todo }) => {
    if (!todo) process.exitCode = 1;
  })
  .compose(new spec())
  .pipe(process.stdout);
