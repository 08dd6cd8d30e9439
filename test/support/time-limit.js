// Ends a test file in which one test runs for too long, and names that test. scripts/test.js loads
// this before each file.
//
// A thread keeps the time. Node's own limit is a timer, which cannot fire during spawnSync or an
// endless loop, and on Node 20 --test-timeout applies to whole files.
import { writeSync } from "node:fs";
import { afterEach, beforeEach } from "node:test";
import { isMainThread, parentPort, Worker, workerData } from "node:worker_threads";
import { TEST_SECONDS } from "./limits.js";

const ROLE = "test watchdog";

function reportProgress() {
  const watchdog = new Worker(new URL(import.meta.url), { workerData: ROLE, execArgv: [] });
  // An orderly exit lets the sandboxes stop their commands.
  watchdog.on("message", () => process.exit(1));
  watchdog.unref();
  watchdog.postMessage(`the setup of ${process.argv[1]}`);
  beforeEach((t) => watchdog.postMessage(`the test "${t.name}"`));
  afterEach((t) => watchdog.postMessage(`what follows the test "${t.name}"`));
}

function keepTime() {
  let timer;
  const expire = (activity) => {
    writeSync(2, `Timed out after ${TEST_SECONDS} s: ${activity}\n`);
    parentPort.postMessage("exit");
    setTimeout(() => process.kill(process.pid, "SIGKILL"), 2000);
  };
  parentPort.on("message", (activity) => {
    clearTimeout(timer);
    timer = setTimeout(expire, TEST_SECONDS * 1000, activity);
  });
}

if (workerData === ROLE) keepTime();
else if (isMainThread && process.env.NODE_TEST_CONTEXT) reportProgress();
