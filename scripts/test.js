// Runs the *.test.js files in the named folders of test/, with a time limit on each test.
import fs from "node:fs";
import { availableParallelism, tmpdir } from "node:os";
import { join } from "node:path";
import { run } from "node:test";
import { spec } from "node:test/reporters";

const folders = process.argv.slice(2);
const files = folders.flatMap((folder) =>
  fs
    .readdirSync(`test/${folder}`)
    .filter((name) => name.endsWith(".test.js"))
    .map((name) => `test/${folder}/${name}`),
);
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
const isEveryday = folders.every((folder) => ["library", "cli"].includes(folder));
const inMemory = isEveryday && !process.env.TMPDIR && hasUsableRamDisk();
const scratch = fs.mkdtempSync(join(inMemory ? "/dev/shm" : tmpdir(), "estream-"));
// Some tests run commands as another user.
fs.chmodSync(scratch, 0o1777);
process.on("exit", () => fs.rmSync(scratch, { recursive: true, force: true, maxRetries: 5 }));
process.on("SIGINT", () => process.exit(130));
process.env.TMPDIR = scratch;

// Node would parse these certificates at each start, and the everyday tests use no TLS.
if (isEveryday) delete process.env.NODE_EXTRA_CA_CERTS;
else process.env.TEST_SECONDS ??= "900";

const execArgv = [`--import=${new URL("../test/support/time-limit.js", import.meta.url)}`];
// Node 20 has no execArgv option, and passes on the flags of this process.
process.execArgv.push(...execArgv);
run({ files, execArgv, concurrency: availableParallelism() })
  .on("test:fail", ({ todo }) => {
    if (!todo) process.exitCode = 1;
  })
  .compose(new spec())
  .pipe(process.stdout);
