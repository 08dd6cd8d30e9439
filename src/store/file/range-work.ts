// What each thread does on the large-file fast path: it takes one batch after another from the read to
// the write, so that no byte moves to another core's cache.
import { readSync } from "node:fs";
import { quickDigest, SharedXxh64, XXH64_STATE_SIZE } from "../../codec/checksums.js";
import { FRAGMENTS_PER_BATCH, SEALED_BATCH_SIZE } from "../../codec/cipher.js";
import { encodeDataHead } from "../../format/encode.js";
import { BATCH_SIZE, release, takeBuffer } from "../../io/buffer-pool.js";
import { nativeKernel } from "../../native.js";
import { workers } from "../../threads/pool.js";
import type { Work } from "../../threads/task-queue.js";
import { Turns } from "../../threads/turns.js";
import { flushNowAndThen, writeAll } from "./file-sink.js";

/** What stands before a full batch in an archive. */
export const BLOCK_HEAD = encodeDataHead(SEALED_BATCH_SIZE);
export const BLOCK_SIZE = BLOCK_HEAD.length + SEALED_BATCH_SIZE;
/** The most batches in one run, for `RunState` to hold a digest of each. */
export const MAX_RUN = 1 << 16;

const [SUM, WRITE] = [0, 1];
const [CHECKSUM_AT, DIGESTS_AT] = [64, 256];

/** The positions are those of the stream's batch 0, and the run is `count` batches from `first`. */
export interface RangeRequest {
  sealing: boolean;
  key: Buffer;
  nonce: Buffer;
  first: number;
  count: number;
  summed: boolean;
  input: { fd: number; position: number };
  output: { fd: number; position: number } | undefined;
}

/** A task that throws is retried, so a failed write is given as a result. */
export type WriteFailure = Pick<NodeJS.ErrnoException, "message" | "code" | "errno">;

/** What the threads of one run share. It lies in a pooled buffer. */
export class RunState {
  readonly turns: Turns;
  readonly checksum: SharedXxh64;
  /** When sealing: the digest of each batch's plaintext, and the byte that followed it. */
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

export function hasBlockHead(bytes: Buffer, at = 0): boolean {
  return BLOCK_HEAD.equals(bytes.subarray(at, at + BLOCK_HEAD.length));
}

/**
 * Fills `plain` from `block` or the reverse, and returns false if anything is amiss. It reads a little
 * past the batch, because only a batch that is followed by more data is sure not to be final.
 */
function convert(request: RangeRequest, batch: number, plain: Buffer, block: Buffer): boolean {
  const { sealing, key, nonce, input } = request;
  const [target, step] = sealing ? [plain, BATCH_SIZE] : [block, BLOCK_SIZE];
  const length = step + (sealing ? 0 : BLOCK_HEAD.length) + 1;
  const sides = [plain.subarray(0, BATCH_SIZE), block.subarray(BLOCK_HEAD.length, BLOCK_SIZE)];
  const [from, to] = sealing ? sides : sides.reverse();
  try {
    if (readSync(input.fd, target, 0, length, input.position + batch * step) < length) return false;
    if (sealing) BLOCK_HEAD.copy(block);
    else if (!hasBlockHead(block) || !hasBlockHead(block, BLOCK_SIZE)) return false;
    const counter = 1 + batch * FRAGMENTS_PER_BATCH;
    return (
      nativeKernel()!.run(sealing, key, nonce, counter, false, from, to) === FRAGMENTS_PER_BATCH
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
export function* shareOfRun(
  request: RangeRequest,
  state: RunState,
): Generator<void, WriteFailure | null, void> {
  const { sealing, first, count, summed, output } = request;
  const { turns, checksum, digests, nextBytes } = state;
  const [plain, block] = [takeBuffer(), takeBuffer()];
  const stored = block.subarray(BLOCK_HEAD.length, BLOCK_SIZE);
  const result = sealing ? block.subarray(0, BLOCK_SIZE) : plain.subarray(0, BATCH_SIZE);
  try {
    for (let index = turns.claim(); index < count; index = turns.claim()) {
      const isRegular = convert(request, first + index, plain, block);
      if (sealing) {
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
    if (!workers.onWorker || !nativeKernel()) return null;
    const share = shareOfRun(request, new RunState(memory));
    for (;;) {
      const step = share.next();
      if (step.done) return step.value;
    }
  },
};
