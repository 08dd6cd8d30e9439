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

export const cipherWork: Work<CipherRequest, number> = {
  name: "cipher",
  run: ({ encrypting, key, nonce, counter, final }, input, output) =>
    bestCipher().run({ encrypting, key, nonce, counter, final, input, output }),
};

export class BadFragment extends EstreamError {
  constructor(readonly index: number) {
    const position = index * FRAGMENT_SIZE;
    super(
      "not-authentic",
      `the encrypted data was changed or damaged, from its byte ${position} on`,
    );
  }
}

interface CipherStep {
  task: Task<number>;
  counter: number;
  /** The source failed right after the last fragment, so nobody knows whether that was final. */
  uncertainEnd: boolean;
}

/** Seals or opens all of a short stream at once. Returns whether every fragment passed. */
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
  // A full fragment may still be the last, so a batch goes only with one byte beyond it.
  const collector = new Collector(source, FRAGMENTS_PER_BATCH * fragment + 1);
  for (let { counter } = request; ;) {
    await collector.fill(fragment + 1);
    const { length, ended, failure } = collector;
    const size = ended ? length : Math.floor((failure ? length : length - 1) / fragment) * fragment;
    if (size === 0 && failure) return collector.finish();
    const count = fragmentCount(encrypting, size);
    if (counter + count - 1 > MAX_COUNTER) {
      throw new EstreamError("too-large", "an encrypted stream cannot pass 64 TiB");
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

/** A source's bytes, encrypted into or opened from sio fragments. `done` batches came before them. */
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

/** Leaves a stream's first batches to `ranges`, and gives their count. */
export function runRanges(ranges: RunRanges, plan: RangePlan, output?: Output): Promise<number> {
  return output?.bypass((file) => ranges({ ...plan, output: file })) ?? ranges(plan);
}
