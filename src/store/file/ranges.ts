// The large-file fast path. The main thread offers a range of a file to the workers, and works on it too.
import { readSync } from "node:fs";
import { EstreamError, ioError } from "../../errors.js";
import { BATCH_SIZE, release, shareBuffers } from "../../io/buffer-pool.js";
import { clock, type JobControl, nextTurn } from "../../io/job-control.js";
import type { RangePlan, RunRanges } from "../../io/source.js";
import { nativeKernel } from "../../native.js";
import { addressSpaceIsShort, workers } from "../../threads/pool.js";
import { Task } from "../../threads/task.js";
import {
  BLOCK_HEAD,
  BLOCK_SIZE,
  hasBlockHead,
  MAX_RUN,
  type RangeRequest,
  rangeWork,
  RunState,
  shareOfRun,
  type WriteFailure,
} from "./range-work.js";

/** For fewer batches, the general path is as fast. */
const MIN_RUN = 8;
/** This many batches outlast a worker's start, so one is started at once. */
const WORTH_A_WORKER = 128;

/** The part of a regular file in which a stream's bytes begin. */
export interface InputRange {
  fd: number;
  position: number;
  length: number;
  control: JobControl;
  /** Is told of each batch that is done, in order. Only sealing gives `digest` and `nextByte`. */
  onBatch(length: number, digest: number, nextByte: number): void;
}

/** Undefined unless the range is large, and the kernel is there. */
export function sealingRanges(input: InputRange): RunRanges | undefined {
  return rangesOf(true, input, Math.floor((input.length - 1) / BATCH_SIZE));
}

/** As `sealingRanges`. `inView` is what has been read of the range, which rules most streams out. */
export function openingRanges(input: InputRange, inView: Buffer): RunRanges | undefined {
  if (inView.length >= BLOCK_HEAD.length && !hasBlockHead(inView)) return undefined;
  const head = Buffer.alloc(BLOCK_HEAD.length);
  try {
    readSync(input.fd, head, 0, head.length, input.position + MIN_RUN * BLOCK_SIZE);
  } catch {
    return undefined;
  }
  // The stream's length is not known. The run ends where the data blocks do.
  const most = Math.floor(input.length / BLOCK_SIZE);
  return hasBlockHead(head) ? rangesOf(false, input, most) : undefined;
}

function rangesOf(sealing: boolean, input: InputRange, most: number): RunRanges | undefined {
  // A run needs the shared buffers, which reserve 50 MB even where no worker will start.
  if (most < MIN_RUN || !nativeKernel()?.xxh64 || addressSpaceIsShort()) return undefined;
  return async (plan) => {
    if (most >= WORTH_A_WORKER) workers.grow();
    const { key, nonce, checksum, output } = plan;
    const { fd, position } = input;
    const stream = { sealing, key, nonce, summed: checksum.length > 0, input: { fd, position } };
    let first = 0;
    for (let whole = true; whole && first < most;) {
      const count = Math.min(MAX_RUN, most - first);
      const done = await run({ ...stream, output, first, count }, input, plan);
      whole = done === count;
      first += done;
    }
    if (output) output.position += first * (sealing ? BLOCK_SIZE : BATCH_SIZE);
    return first;
  };
}

/** Resolves to the count of batches done. However it ends, no worker uses the files afterwards. */
async function run(request: RangeRequest, input: InputRange, plan: RangePlan): Promise<number> {
  shareBuffers();
  const state = RunState.create();
  plan.checksum.copy(state.checksum.state);
  const share = shareOfRun(request, state);
  let helpers: Task<WriteFailure | null>[] = [];
  const step = request.sealing ? BATCH_SIZE : BLOCK_SIZE;
  let reported = 0;

  const check = (failure: WriteFailure | null): void => {
    if (failure)
      throw ioError(`cannot write to ${plan.output!.label}`, Object.assign(new Error(), failure));
  };
  const takeStock = (): void => {
    helpers = helpers.filter((task) => {
      const isDone = task.isDone();
      // It may have been halfway through the checksum or a write, so nobody can take over.
      if (task.wasReturned)
        throw new EstreamError("io", "a worker thread died during a large file");
      if (isDone) check(task.result);
      return !isDone;
    });
    for (; reported < state.done; reported++)
      input.onBatch(step, state.digests[reported], state.nextBytes[reported]);
  };
  const awaitHelpers = async (): Promise<void> => {
    for (const task of helpers) while (!task.finish()) await nextTurn();
  };

  try {
    for (let isOver = false; !isOver;) {
      const turn = input.control.checkpoint();
      if (turn) await turn;
      takeStock();
      if (helpers.length < workers.count) {
        const task = Task.of(rangeWork, request, state.memory, state.memory).offer();
        if (task.isPosted) helpers.push(task);
      }
      const start = clock();
      const { done, value } = share.next();
      workers.noteBusy(start);
      if (done) check(value);
      isOver = done === true;
    }
    while (helpers.length > 0) {
      if (!helpers[0].finish()) await input.control.checkpoint();
      takeStock();
    }
    takeStock();
    state.checksum.state.copy(plan.checksum);
    return reported;
  } finally {
    state.abort();
    share.return(null);
    await awaitHelpers();
    release(state.memory);
  }
}
