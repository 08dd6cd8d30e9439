// Encrypts or decrypts a whole stream in the sio scheme, in which AES-GCM authenticates each 16 KiB
// fragment by itself. This file cuts the stream into batches for the threads, and cipher.ts does
// the cryptography.
import { EstreamError } from "../errors.js";
import { Collector } from "../io/batches.js";
import { release, takeBuffer } from "../io/buffer-pool.js";
import type { Output } from "../io/output.js";
import type { RangePlan, RunRanges, Source } from "../io/source.js";
import type { Work } from "../threads/pool.js";
import { inOrder, Task, WORTH_OFFERING } from "../threads/task.js";
import {
  bestCipher,
  type CipherBatch,
  FRAGMENT_SIZE,
  fragmentCount,
  FRAGMENTS_PER_BATCH,
  inputFragmentSize,
  TAG_SIZE,
} from "./cipher.js";

const MAX_COUNTER = 0xffffffff;

type CipherRequest = Omit<CipherBatch, "input" | "output">;

/** The task that encrypts or decrypts one batch. It returns how many fragments it completed. */
export const cipherWork: Work<CipherRequest, number> = {
  name: "cipher",
  run: ({ encrypting, key, nonce, counter, final }, input, output) =>
    bestCipher().run({ encrypting, key, nonce, counter, final, input, output }),
};

/** The error for a fragment that fails authentication. `index` counts fragments from 0. */
export class BadFragment extends EstreamError {
  constructor(readonly index: number) {
    const position = index * FRAGMENT_SIZE;
    super(
      "not-authentic",
      `the encrypted data was changed or damaged, starting at byte ${position} of the stream`,
    );
  }
}

interface CipherStep {
  task: Task<number>;
  counter: number;
  /**
   * True if the source failed right after this batch's last fragment. That fragment may have been
   * the stream's final one, so its failing authentication does not prove damage.
   */
  uncertainEnd: boolean;
}

/**
 * Encrypts or decrypts the whole of a short stream in one call. Returns whether every fragment
 * succeeded.
 */
export function runWhole(
  encrypting: boolean,
  key: Buffer,
  nonce: Buffer,
  input: Buffer,
  output: Buffer,
): boolean {
  const done = bestCipher().run({ encrypting, key, nonce, counter: 1, final: true, input, output });
  return done === fragmentCount(encrypting, input.length);
}

async function* cipherSteps(
  source: Source,
  request: Omit<CipherRequest, "final">,
): AsyncGenerator<CipherStep, void> {
  const { encrypting } = request;
  const fragment = inputFragmentSize(encrypting);
  // The stream's last fragment is encrypted differently, and may be a full one. So a batch is sent
  // on only once one more byte has been read, or the source has ended.
  const collector = new Collector(source, FRAGMENTS_PER_BATCH * fragment + 1);
  for (let { counter } = request; ;) {
    await collector.fill(fragment + 1);
    const { length, ended, failure } = collector;
    const size = ended ? length : Math.floor((failure ? length : length - 1) / fragment) * fragment;
    if (size === 0 && failure) return collector.finish();
    const count = fragmentCount(encrypting, size);
    if (counter + count - 1 > MAX_COUNTER) {
      throw new EstreamError("too-large", "an encrypted stream cannot be larger than 64 TiB");
    }
    const batch = { ...request, counter, final: ended };
    const task = Task.of(cipherWork, batch, collector.cut(size), takeBuffer());
    const isAll = ended && counter === request.counter;
    if (size >= WORTH_OFFERING && !isAll) task.offer();
    yield { task, counter, uncertainEnd: failure !== undefined && size === length };
    if (ended || failure) return collector.finish();
    counter += count;
  }
}

/**
 * Encrypts or decrypts the bytes of `source`, and yields the result in batches. If a fragment fails
 * authentication, it yields the plaintext before that fragment and then throws `BadFragment`.
 * `done` is the number of the stream's batches that were already handled, and that `source` starts
 * after.
 */
export async function* sio(
  direction: "encrypt" | "decrypt",
  source: Source,
  key: Buffer,
  nonce: Buffer,
  done = 0,
): AsyncGenerator<Buffer, void> {
  const encrypting = direction === "encrypt";
  const request = { encrypting, key, nonce, counter: 1 + done * FRAGMENTS_PER_BATCH };
  for await (const { task, counter, uncertainEnd } of inOrder(cipherSteps(source, request))) {
    const { input, output, result: good } = task;
    if (good < 0) throw new EstreamError("io", "OpenSSL could not run AES-256-GCM");
    const fragments = fragmentCount(encrypting, input.length);
    const whole = input.length + fragments * (encrypting ? TAG_SIZE : -TAG_SIZE);
    const length = good === fragments ? whole : good * FRAGMENT_SIZE;
    release(input);
    if (length > 0) yield output.subarray(0, length);
    else release(output);
    if (good >= (uncertainEnd ? fragments - 1 : fragments)) continue;
    throw new BadFragment(counter - 1 + good);
  }
}

/**
 * Runs the multi-threaded fast path `ranges` on a stream's first batches, and returns how many
 * batches it handled. If there is an `output`, the fast path writes straight to its file.
 */
export function runRanges(ranges: RunRanges, plan: RangePlan, output?: Output): Promise<number> {
  return output?.bypass((file) => ranges({ ...plan, output: file })) ?? ranges(plan);
}
