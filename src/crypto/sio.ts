import { EstreamError } from "../errors.js";
import type { Batches } from "../io/batches.js";
import { Collector } from "../io/collector.js";
import { BATCH_SIZE, release, takeSlab } from "../io/pool.js";
import { END, type Pause, type Source, WAIT } from "../io/source.js";
import {
  type CipherBatch,
  FRAGMENT_SIZE,
  fragmentCount,
  inputFragmentSize,
  TAG_SIZE,
} from "./cipher.js";
import { nativeCipher } from "./native-cipher.js";
import { portableCipher } from "./portable-cipher.js";

const FRAGMENTS_PER_BATCH = BATCH_SIZE / FRAGMENT_SIZE;
const MAX_COUNTER = 0xffffffff;
const MAX_JOBS = 6;
/** Smaller batches are done before another thread could have woken up. */
const BACKGROUND_SIZE = BATCH_SIZE / 4;

interface Job extends CipherBatch {
  /** The source failed right after the last fragment, so nobody knows whether that was final. */
  uncertainEnd: boolean;
  done: number | undefined;
  running: Promise<void> | undefined;
}

/** A source's bytes, sealed into or opened from sio fragments. */
export class SioBatches implements Batches {
  private readonly cipher = nativeCipher() ?? portableCipher;
  private readonly step: number;
  private readonly collector: Collector;
  private jobs: Job[] = [];
  private counter = 1;
  private inputDone = false;
  private failure: Error | undefined;

  constructor(
    private readonly direction: "seal" | "open",
    private readonly source: Source,
    private readonly key: Buffer,
    private readonly nonce: Buffer,
  ) {
    this.step = inputFragmentSize(direction === "seal");
    // A full fragment may still be the last, so a batch goes only with one byte beyond it.
    this.collector = new Collector(source, FRAGMENTS_PER_BATCH * this.step + 1);
  }

  take(): Buffer | Pause {
    for (;;) {
      while (this.wantsJob() && this.startJob());
      const job = this.jobs.at(0);
      if (job === undefined) {
        if (this.failure) throw this.failure;
        return this.inputDone ? END : WAIT;
      }
      if (job.done === undefined) return WAIT;
      this.jobs.shift();
      const length = this.settle(job, job.done);
      release(job.input);
      if (length > 0) return job.output.subarray(0, length);
      release(job.output);
    }
  }

  wait(): Promise<void> {
    const running = this.jobs.at(0)?.running;
    if (running === undefined) return this.source.wait();
    return this.wantsJob() ? Promise.race([running, this.source.wait()]) : running;
  }

  private wantsJob(): boolean {
    return !this.inputDone && this.jobs.length < MAX_JOBS && this.jobs.at(0)?.done === undefined;
  }

  private startJob(): boolean {
    const { collector, step } = this;
    collector.fill();
    const { length, ended, failure } = collector;
    this.inputDone = ended || failure !== undefined;
    this.failure = failure;
    const size = ended ? length : Math.floor((failure ? length : length - 1) / step) * step;
    if (size <= 0 && !ended) return false;

    const sealing = this.direction === "seal";
    const { key, nonce, counter } = this;
    this.counter += fragmentCount(sealing, size);
    if (this.counter - 1 > MAX_COUNTER) {
      this.stop(new EstreamError("too-large", "an encrypted stream cannot pass 64 TiB"));
      return false;
    }
    const job: Job = {
      sealing,
      key,
      nonce,
      counter,
      final: ended,
      input: collector.cut(size),
      output: takeSlab(),
      uncertainEnd: failure !== undefined && size === length,
      done: undefined,
      running: undefined,
    };
    const nothingToOverlap = this.inputDone && this.jobs.length === 0;
    if (this.cipher.runInBackground && size >= BACKGROUND_SIZE && !nothingToOverlap) {
      job.running = this.cipher.runInBackground(job).then((done) => void (job.done = done));
    } else {
      job.done = this.cipher.run(job);
    }
    this.jobs.push(job);
    return true;
  }

  /** Returns how many bytes of the job's output are good. */
  private settle(job: Job, done: number): number {
    const fragments = fragmentCount(job.sealing, job.input.length);
    if (done === fragments) {
      return job.input.length + fragments * (job.sealing ? TAG_SIZE : -TAG_SIZE);
    }
    if (done < 0) {
      this.stop(new EstreamError("io", "OpenSSL could not run AES-256-GCM"));
      return 0;
    }
    if (!job.uncertainEnd || done < fragments - 1) {
      const position = (job.counter - 1 + done) * FRAGMENT_SIZE;
      const message = `the encrypted data was changed or damaged, from its byte ${position} on`;
      this.stop(new EstreamError("not-authentic", message));
    }
    return done * FRAGMENT_SIZE;
  }

  private stop(failure: Error): void {
    this.failure = failure;
    this.inputDone = true;
    this.jobs = [];
  }
}
