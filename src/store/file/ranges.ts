// Implements the fast path for encrypting or decrypting a large stream in a regular file. The
// stream's 1 MiB batches are handled in "runs" of consecutive batches, which the main thread and
// the workers share. The ordinary code, called the general path here, handles whatever this path
// leaves.
import { readSync } from "node:fs";
import {
  hasNativeSums,
  quickDigest,
  SharedXxh64,
  XXH64_STATE_SIZE,
} from "../../codec/checksums.js";
import { FRAGMENTS_PER_BATCH, ENCRYPTED_BATCH_SIZE } from "../../codec/cipher.js";
import { EstreamError, ioError } from "../../errors.js";
import { encodeDataHead } from "../../format/encode.js";
import { BATCH_SIZE, release, shareBuffers, takeBuffer } from "../../io/buffer-pool.js";
import { clock, type JobControl, nextTurn } from "../../io/job-control.js";
import type { RangePlan, RunRanges } from "../../io/source.js";
import { nativeKernel } from "../../kernel.js";
import { addressSpaceIsShort, type Work, workers } from "../../threads/pool.js";
import { Task } from "../../threads/task.js";
import { Turns } from "../../threads/turns.js";
import { flushNowAndThen, writeAll } from "./file-sink.js";

/** The fewest batches for which this path is used. For fewer, the general path is just as fast. */
const MIN_RUN = 8;
/**
 * With at least this many batches, a worker is started at once, because the work will last longer
 * than the worker takes to start.
 */
const WORTH_A_WORKER = 128;

/**
 * The part of a regular file to read. The stream's bytes begin at `position`, and may end before
 * `length` bytes.
 */
interface InputRange {
  fd: number;
  position: number;
  length: number;
  control: JobControl;
  /**
   * Is called for each finished batch, in order, with the number of input bytes that it took.
   * `digest` is a hash of the batch's plaintext, and `nextByte` is the byte after it. Those two are
   * valid only when encrypting.
   */
  onBatch(length: number, digest: number, nextByte: number): void;
}

/**
 * Returns the fast path for encrypting `input`, or undefined if the input is too short or this
 * machine cannot use the path, as when our native code is missing.
 */
export function encryptingRanges(input: InputRange): RunRanges | undefined {
  return rangesOf(true, input, Math.floor((input.length - 1) / BATCH_SIZE));
}

/**
 * Returns the fast path for decrypting `input`, or undefined if it cannot be used. The stream must
 * start with several full data blocks. `inView` holds the bytes of `input` that were already read,
 * which are enough to rule out most streams without another read.
 */
export function decryptingRanges(input: InputRange, inView: Buffer): RunRanges | undefined {
  if (inView.length >= BLOCK_HEAD.length && !hasBlockHead(inView)) return undefined;
  const head = Buffer.alloc(BLOCK_HEAD.length);
  try {
    readSync(input.fd, head, 0, head.length, input.position + MIN_RUN * BLOCK_SIZE);
  } catch {
    return undefined;
  }
  // The stream's length is not known, so the rest of the file serves as an upper limit. The run
  // stops by itself where the stream's full data blocks end.
  const most = Math.floor(input.length / BLOCK_SIZE);
  return hasBlockHead(head) ? rangesOf(false, input, most) : undefined;
}

function rangesOf(encrypting: boolean, input: InputRange, most: number): RunRanges | undefined {
  // A run needs the shared buffers, which reserve 50 MB of address space even if no worker starts.
  if (most < MIN_RUN || !nativeKernel()?.xxh64 || addressSpaceIsShort()) return undefined;
  return async (plan) => {
    if (most >= WORTH_A_WORKER) workers.grow();
    const { key, nonce, checksum, output } = plan;
    const { fd, position } = input;
    const stream = { encrypting, key, nonce, summed: checksum.length > 0, input: { fd, position } };
    let first = 0;
    for (let whole = true; whole && first < most;) {
      const count = Math.min(MAX_RUN, most - first);
      const done = await run({ ...stream, output, first, count }, input, plan);
      whole = done === count;
      first += done;
    }
    if (output) output.position += first * (encrypting ? BLOCK_SIZE : BATCH_SIZE);
    return first;
  };
}

/**
 * Carries out one run on the main thread and any free workers, and returns how many batches were
 * completed. Whether it returns or throws, no worker uses the files afterwards.
 */
async function run(request: RangeRequest, input: InputRange, plan: RangePlan): Promise<number> {
  shareBuffers();
  const state = RunState.create();
  plan.checksum.copy(state.checksum.state);
  const share = shareOfRun(request, state);
  let workerTasks: Task<WriteFailure | null>[] = [];
  const step = request.encrypting ? BATCH_SIZE : BLOCK_SIZE;
  let reported = 0;

  const check = (failure: WriteFailure | null): void => {
    if (failure)
      throw ioError(`cannot write to ${plan.output!.label}`, Object.assign(new Error(), failure));
  };
  const collectProgress = (): void => {
    workerTasks = workerTasks.filter((task) => {
      const isDone = task.isDone();
      // The worker may have died halfway through a checksum update or a write, so no other thread
      // can take over its batch.
      if (task.wasReturned)
        throw new EstreamError("io", "a worker thread died while it was processing a large file");
      if (isDone) check(task.result);
      return !isDone;
    });
    for (; reported < state.done; reported++)
      input.onBatch(step, state.digests[reported], state.nextBytes[reported]);
  };
  const awaitWorkers = async (): Promise<void> => {
    for (const task of workerTasks) while (!task.finish()) await nextTurn();
  };

  try {
    for (let isOver = false; !isOver;) {
      const turn = input.control.checkpoint();
      if (turn) await turn;
      collectProgress();
      if (workerTasks.length < workers.count) {
        const task = Task.of(rangeWork, request, state.memory, state.memory).offer();
        if (task.isPosted) workerTasks.push(task);
      }
      const start = clock();
      const { done, value } = share.next();
      workers.noteBusy(start);
      if (done) check(value);
      isOver = done === true;
    }
    while (workerTasks.length > 0) {
      if (!workerTasks[0].finish()) await input.control.checkpoint();
      collectProgress();
    }
    collectProgress();
    state.checksum.state.copy(plan.checksum);
    return reported;
  } finally {
    state.abort();
    share.return(null);
    await awaitWorkers();
    release(state.memory);
  }
}

// The code below is what each thread does during a run. One thread reads a batch, encrypts or
// decrypts it and writes it, so that its bytes never move to another core's cache.

/** The head of a data block that holds one full encrypted batch. */
const BLOCK_HEAD = encodeDataHead(ENCRYPTED_BATCH_SIZE);
const BLOCK_SIZE = BLOCK_HEAD.length + ENCRYPTED_BATCH_SIZE;
/** The most batches in one run. `RunState` has room for this many digests. */
const MAX_RUN = 1 << 16;

/** The two stages that batches must pass through in order: updating the checksum, and writing. */
const [SUM, WRITE] = [0, 1];
const [CHECKSUM_AT, DIGESTS_AT] = [64, 256];

/**
 * Describes a run, which covers `count` batches starting at the stream's batch number `first`. The
 * positions in `input` and `output` are those of the stream's batch 0, not of the run's first
 * batch.
 */
interface RangeRequest {
  encrypting: boolean;
  key: Buffer;
  nonce: Buffer;
  first: number;
  count: number;
  summed: boolean;
  input: { fd: number; position: number };
  output: { fd: number; position: number } | undefined;
}

/**
 * A failed write. A task returns this and does not throw, because a task that throws is run again,
 * and a failed write must never be retried.
 */
type WriteFailure = Pick<NodeJS.ErrnoException, "message" | "code" | "errno">;

/**
 * The state that the threads of one run share. It is stored in a pooled buffer of shared memory.
 */
class RunState {
  readonly turns: Turns;
  readonly checksum: SharedXxh64;
  /**
   * When encrypting, `digests` holds a hash of each batch's plaintext, and `nextBytes` holds the
   * byte that followed each batch. The caller uses them to detect a file that changes.
   */
  readonly digests: Float64Array;
  readonly nextBytes: Buffer;

  constructor(readonly memory: Buffer) {
    this.turns = new Turns(memory, 2);
    this.checksum = new SharedXxh64(memory.subarray(CHECKSUM_AT, CHECKSUM_AT + XXH64_STATE_SIZE));
    this.digests = new Float64Array(memory.buffer, memory.byteOffset + DIGESTS_AT, MAX_RUN);
    this.nextBytes = memory.subarray(DIGESTS_AT + this.digests.byteLength);
  }

  static create(): RunState {
    return new RunState(takeBuffer().fill(0, 0, DIGESTS_AT));
  }

  /** How many batches have been added to the checksum and written. */
  get done(): number {
    return this.turns.passed(WRITE);
  }

  /** Stops the run. No thread starts another write after this call. */
  abort(): void {
    this.turns.close(WRITE);
    this.turns.close(SUM);
  }
}

function hasBlockHead(bytes: Buffer, at = 0): boolean {
  return BLOCK_HEAD.equals(bytes.subarray(at, at + BLOCK_HEAD.length));
}

/**
 * Reads one batch, and encrypts it from `plain` into `block` or decrypts it from `block` into
 * `plain`. Returns false if anything goes wrong. It also reads a little past the batch to make sure
 * that more data follows, because a stream's last batch is encrypted differently.
 */
function convert(request: RangeRequest, batch: number, plain: Buffer, block: Buffer): boolean {
  const { encrypting, key, nonce, input } = request;
  const [target, step] = encrypting ? [plain, BATCH_SIZE] : [block, BLOCK_SIZE];
  const length = step + (encrypting ? 0 : BLOCK_HEAD.length) + 1;
  const sides = [plain.subarray(0, BATCH_SIZE), block.subarray(BLOCK_HEAD.length, BLOCK_SIZE)];
  const [from, to] = encrypting ? sides : sides.reverse();
  try {
    if (readSync(input.fd, target, 0, length, input.position + batch * step) < length) return false;
    if (encrypting) BLOCK_HEAD.copy(block);
    else if (!hasBlockHead(block) || !hasBlockHead(block, BLOCK_SIZE)) return false;
    const counter = 1 + batch * FRAGMENTS_PER_BATCH;
    return (
      nativeKernel()!.run(encrypting, key, nonce, counter, false, from, to) === FRAGMENTS_PER_BATCH
    );
  } catch {
    // The error is not reported here. The general path will read this batch again, and report it.
    return false;
  }
}

/**
 * Does one thread's part of a run: it claims batches and processes them until none is left, and
 * yields between them. Returns a failed write, or null. If a batch cannot be converted, the thread
 * waits for that batch's turn at the checksum and then closes that stage. So every earlier batch is
 * written and no later batch is, which makes it safe for the general path to encrypt the later ones
 * again.
 */
function* shareOfRun(
  request: RangeRequest,
  state: RunState,
): Generator<void, WriteFailure | null, void> {
  const { encrypting, first, count, summed, output } = request;
  const { turns, checksum, digests, nextBytes } = state;
  const [plain, block] = [takeBuffer(), takeBuffer()];
  const stored = block.subarray(BLOCK_HEAD.length, BLOCK_SIZE);
  const result = encrypting ? block.subarray(0, BLOCK_SIZE) : plain.subarray(0, BATCH_SIZE);
  try {
    for (let index = turns.claim(); index < count; index = turns.claim()) {
      const isRegular = convert(request, first + index, plain, block);
      if (encrypting) {
        digests[index] = quickDigest(plain.subarray(0, BATCH_SIZE));
        nextBytes[index] = plain[BATCH_SIZE];
      }

      if (!(yield* turns.awaitTurn(SUM, index))) break;
      if (!isRegular) {
        turns.close(SUM);
        break;
      }
      if (summed) checksum.update(stored);
      turns.pass(SUM, index);

      if (!(yield* turns.awaitTurn(WRITE, index))) break;
      if (output) {
        const position = output.position + (first + index) * result.length;
        try {
          writeAll(output.fd, result, position);
          flushNowAndThen(output.fd, position, result.length);
        } catch (error) {
          state.abort();
          const { message, code, errno } = error as NodeJS.ErrnoException;
          return { message, code, errno };
        }
      }
      turns.pass(WRITE, index);
      yield;
    }
    return null;
  } finally {
    release(plain);
    release(block);
  }
}

/**
 * The task with which a worker joins a run. It does nothing on the main thread, which is already
 * taking part in the run, and would wait for itself forever.
 */
export const rangeWork: Work<RangeRequest, WriteFailure | null> = {
  name: "ranges",
  run(request, memory) {
    // No thread can take over a batch that a worker has claimed. So a worker joins only if the
    // native code that it needs has loaded.
    const isEquipped = nativeKernel() !== undefined && (!request.encrypting || hasNativeSums());
    if (!workers.onWorker || !isEquipped) return null;
    const share = shareOfRun(request, new RunState(memory));
    for (;;) {
      const step = share.next();
      if (step.done) return step.value;
    }
  },
};
