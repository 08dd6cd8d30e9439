import { EstreamError } from "../errors.js";
import type { Batches } from "../io/batches.js";
import { release, takeBuffer } from "../io/buffer-pool.js";
import { Collector } from "../io/collector.js";
import type { Output } from "../io/output.js";
import type { RunRanges } from "../io/ranges.js";
import { END, type Pause, type Source, WAIT } from "../io/source.js";
import type { Work } from "../threads/task-queue.js";
import { InOrder, Task, WORTH_OFFERING } from "../threads/task.js";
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
  run: ({ sealing, key, nonce, counter, final }, input, output) =>
    bestCipher().run({ sealing, key, nonce, counter, final, input, output }),
};

interface CipherStep {
  task: Task<number>;
  counter: number;
  /** The source failed right after the last fragment, so nobody knows whether that was final. */
  uncertainEnd: boolean;
}

/** Seals or opens all of a short stream at once. Returns whether every fragment passed. */
export function runWhole(
  sealing: boolean,
  key: Buffer,
  nonce: Buffer,
  input: Buffer,
  output: Buffer,
): boolean {
  const done = bestCipher().run({ sealing, key, nonce, counter: 1, final: true, input, output });
  return done === fragmentCount(sealing, input.length);
}

/** A source's bytes, sealed into or opened from sio fragments. */
export class SioBatches implements Batches {
  private readonly sealing: boolean;
  private readonly collector: Collector;
  private readonly steps: InOrder<CipherStep>;
  private counter = 1;
  private inputDone = false;

  constructor(
    direction: "seal" | "open",
    source: Source,
    private readonly key: Buffer,
    private readonly nonce: Buffer,
  ) {
    this.sealing = direction === "seal";
    // A full fragment may still be the last, so a batch goes only with one byte beyond it.
    this.collector = new Collector(
      source,
      FRAGMENTS_PER_BATCH * inputFragmentSize(this.sealing) + 1,
    );
    this.steps = new InOrder(() => this.produce(), source);
  }

  /** Before the first `take`: leaves the first batches to `ranges`, and resolves to their count. */
  async startWith(ranges: RunRanges, checksum: Buffer, output?: Output): Promise<number> {
    const plan = { key: this.key, nonce: this.nonce, checksum, output: undefined };
    const count = await (output?.bypass((file) => ranges({ ...plan, output: file })) ??
      ranges(plan));
    this.counter += count * FRAGMENTS_PER_BATCH;
    return count;
  }

  take(): Buffer | Pause {
    for (;;) {
      const step = this.steps.next();
      if (typeof step === "number") return step;
      const { input, output } = step.task;
      const length = this.settle(step);
      release(input);
      if (length > 0) return output.subarray(0, length);
      release(output);
    }
  }

  wait(): Promise<void> {
    return this.steps.wait();
  }

  private produce(): CipherStep | Pause {
    const { collector, sealing, key, nonce, counter } = this;
    if (this.inputDone && collector.failure) throw collector.failure;
    if (this.inputDone) return END;
    collector.fill();
    const { length, ended, failure } = collector;
    this.inputDone = ended || failure !== undefined;
    const fragment = inputFragmentSize(sealing);
    const size = ended ? length : Math.floor((failure ? length : length - 1) / fragment) * fragment;
    if (size <= 0 && failure) throw failure;
    if (size <= 0 && !ended) return WAIT;

    this.counter += fragmentCount(sealing, size);
    if (this.counter - 1 > MAX_COUNTER) {
      throw new EstreamError("too-large", "an encrypted stream cannot pass 64 TiB");
    }
    const request = { sealing, key, nonce, counter, final: ended };
    const task = Task.of(cipherWork, request, collector.cut(size), takeBuffer());
    const nothingToOverlap = this.inputDone && this.steps.length === 0;
    if (size >= WORTH_OFFERING && !nothingToOverlap) task.offer();
    return { task, counter, uncertainEnd: failure !== undefined && size === length };
  }

  /** Returns how many bytes of the output are good. */
  private settle({ task, counter, uncertainEnd }: CipherStep): number {
    const { input, result: done } = task;
    const fragments = fragmentCount(this.sealing, input.length);
    if (done === fragments) return input.length + fragments * (this.sealing ? TAG_SIZE : -TAG_SIZE);
    if (done < 0) {
      this.steps.fail(new EstreamError("io", "OpenSSL could not run AES-256-GCM"));
      return 0;
    }
    if (!uncertainEnd || done < fragments - 1) {
      const position = (counter - 1 + done) * FRAGMENT_SIZE;
      const message = `the encrypted data was changed or damaged, from its byte ${position} on`;
      this.steps.fail(new EstreamError("not-authentic", message));
    }
    return done * FRAGMENT_SIZE;
  }
}
