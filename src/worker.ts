// The program of a worker thread, which runs tasks from the shared queue. scripts/bundle.js bundles it
// as dist/worker.cjs.
import { parentPort, threadId, workerData } from "node:worker_threads";
import { compressWork } from "./codec/compress.js";
import { expandWork } from "./codec/decompress.js";
import { cipherWork } from "./codec/sio.js";
import { rangeWork } from "./store/file/ranges.js";
import { DONE, RETURNED, type TaskMessage, TaskQueue, type Work, workers } from "./threads/pool.js";
import { packGroupWork } from "./tree/read/pack-group.js";
import { packSmallFilesWork } from "./tree/read/pack-small-files.js";
import { writeFilesWork } from "./tree/write/write-small-files.js";

const IDLE_MS = 2000;

/**
 * Runs the task in a slot and stores its result there. Returns false if that fails, and the main thread
 * then runs it.
 */
function run(
  queue: TaskQueue,
  slot: number,
  shared: SharedArrayBuffer,
  works: Work<never, unknown>[],
): boolean {
  try {
    const [name, request, buffers, input, output] = queue.readMessage(slot) as TaskMessage;
    for (const field of buffers) request[field] = Buffer.from(request[field] as Uint8Array);
    const work = works.find((known) => known.name === name)!;
    const result = work.run(
      request as never,
      Buffer.from(shared, ...input),
      Buffer.from(shared, ...output),
    );
    return queue.writeMessage(slot, result);
  } catch {
    return false;
  }
}

/** Runs tasks until none has come for a while. */
function serve(works: Work<never, unknown>[]): void {
  const [memory, shared] = workerData as SharedArrayBuffer[];
  const queue = new TaskQueue(memory);
  workers.onWorker = true;
  parentPort?.postMessage("ready");
  for (;;) {
    const { postCount } = queue;
    const slot = queue.find("oldest");
    if (slot < 0 && !queue.awaitPost(postCount, IDLE_MS)) return;
    if (slot >= 0 && queue.claim(slot, threadId)) {
      queue.setState(slot, run(queue, slot, shared, works) ? DONE : RETURNED);
    }
  }
}

serve([
  cipherWork,
  compressWork,
  expandWork,
  rangeWork,
  packGroupWork,
  writeFilesWork,
  packSmallFilesWork,
]);
