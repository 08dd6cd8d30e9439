// What the helper thread runs. scripts/bundle.js makes this the entry of dist/helper.cjs.
import { parentPort } from "node:worker_threads";
import { readGroup } from "./read/read-group.js";
import { writeGroup } from "./write/write-group.js";

const JOBS = { readGroup, writeGroup };
export type Jobs = typeof JOBS;

let queue = Promise.resolve();
parentPort?.on("message", ({ job, request }: { job: keyof Jobs; request: never }) => {
  queue = queue.then(async () => parentPort?.postMessage(await JOBS[job](request)));
});
parentPort?.postMessage("ready");
