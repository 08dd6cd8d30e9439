// The large-file fast path. The main thread offers a range of a file to the workers, and works on it too.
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

/** For fewer batches, the general path is as fast. */
const MIN_RUN = 8;
/** This many batches outlast a worker's start, so one is started at once. */
const WORTH_A_WORKER = 128;

/** The part of a regular file in which a stream's bytes begin. */
interface InputRange {
  fd: number;
  position: number;
  length: number;
  control: JobControl;
  /** Is told of each batch that is done, in order. Only encrypting gives `digest` and `nextByte`. */
  onBatch(length: number, digest: number, nextByte: number): void;
}

/** Undefined unless the range is large, and the kernel is there. */
export function encryptingRanges(input: InputRange): RunRanges | undefined {
  return rangesOf(true, input, Math.floor((input.length - 1) / BATCH_SIZE));
}

/** As `encryptingRanges`. `inView` is what has been read of the range, which rules most streams out. */
export function decryptingRanges(input: InputRange, inView: Buffer): RunRanges | undefined {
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

function rangesOf(encrypting: boolean, input: InputRange, most: number): RunRanges | undefined {
  // A run needs the shared buffers, which reserve 50 MB even where no worker will start.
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

/** Resolves to the count of batches done. However it ends, no worker uses the files afterwards. */
async function run(request: RangeRequest, input: InputRange, plan: RangePlan): Promise<number> {
  shareBuffers();
  const state = RunState.create();
  plan.checksum.copy(state.checksum.state);
  const share = shareOfRun(request, state);
  let helpers: Task<WriteFailure | null>[] = [];
  const step = request.encrypting ? BATCH_SIZE : BLOCK_SIZE;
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

// What each thread does on the large-file fast path: it takes one batch after another from the read to
// the write, so that no byte moves to another core's cache.

/** What stands before a full batch in an archive. */
const BLOCK_HEAD = encodeDataHead(ENCRYPTED_BATCH_SIZE);
const BLOCK_SIZE = BLOCK_HEAD.length + ENCRYPTED_BATCH_SIZE;
/** The most batches in one run, for `RunState` to hold a digest of each. */
const MAX_RUN = 1 << 16;

const [SUM, WRITE] = [0, 1];
const [CHECKSUM_AT, DIGESTS_AT] = [64, 256];

/** The positions are those of the stream's batch 0, and the run is `count` batches from `first`. */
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

/** A task that throws is retried, so a failed write is given as a result. */
type WriteFailure = Pick<NodeJS.ErrnoException, "message" | "code" | "errno">;

/** What the threads of one run share. It lies in a pooled buffer. */
class RunState {
  readonly turns: Turns;
  readonly checksum: SharedXxh64;
  /** When encrypting: the digest of each batch's plaintext, and the byte that followed it. */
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

  /** How many batches are summed and written. */
  get done(): number {
    return this.turns.passed(WRITE);
  }

  /** No thread starts another write after this. */
  abort(): void {
    this.turns.close(WRITE);
    this.turns.close(SUM);
  }
}

function hasBlockHead(bytes: Buffer, at = 0): boolean {
  return BLOCK_HEAD.equals(bytes.subarray(at, at + BLOCK_HEAD.length));
}

/**
 * Fills `plain` from `block` or the reverse, and returns false if anything is amiss. It reads a little
 * past the batch, because only a batch that is followed by more data is sure not to be final.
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
    // The general path will meet the error again, and report it.
    return false;
  }
}

/**
 * One thread's share of a run. An irregular batch closes the checksum's stage in its own turn. So all
 * batches before it are written, and no later one is: the general path may encrypt those again.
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

/** A worker's share. The main thread has its own, and would wait for itself if it ran this one too. */
export const rangeWork: Work<RangeRequest, WriteFailure | null> = {
  name: "ranges",
  run(request, memory) {
    // Nobody can take over a batch that a worker has claimed, so it must first have all that it needs.
    const isEquipped = nativeKernel() !== undefined && (!request.encrypting || hasNativeSums());
    if (!workers.onWorker || !isEquipped) return null;
    const share = shareOfRun(request, new RunState(memory));
    for (;;) {
      const step = share.next();
      if (step.done) return step.value;
    }
  },
};
