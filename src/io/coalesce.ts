import { type Batches, BatchSource } from "./batches.js";
import { BATCH_SIZE } from "./buffer-pool.js";
import { Collector } from "./collector.js";
import { clock } from "./job-control.js";
import { END, type Pause, type Source, WAIT } from "./source.js";

/** The longest that any one stage holds data back in the hope of more. */
export const LINGER_MS = 50;

/** Joins a producer's small chunks into batches, but does not keep a slow one's data waiting. */
export function coalesced(source: Source): Source {
  return new BatchSource(new CoalescedBatches(source));
}

class CoalescedBatches implements Batches {
  private readonly collector: Collector;
  private deadline: number | undefined;

  constructor(private readonly source: Source) {
    this.collector = new Collector(source, BATCH_SIZE);
  }

  take(): Buffer | Pause {
    const { collector } = this;
    collector.fill();
    if (collector.length === 0) {
      if (collector.failure) throw collector.failure;
      return collector.ended ? END : WAIT;
    }
    this.deadline ??= clock() + LINGER_MS;
    const complete = collector.length === BATCH_SIZE || collector.ended || collector.failure;
    if (!complete && clock() < this.deadline) return WAIT;
    this.deadline = undefined;
    return collector.cut(collector.length);
  }

  wait(): Promise<void> {
    const { deadline } = this;
    if (deadline === undefined) return this.source.wait();
    return new Promise((resolve) => {
      const timer = setTimeout(resolve, Math.max(1, Math.ceil(deadline - clock())));
      void this.source.wait().then(() => {
        clearTimeout(timer);
        resolve();
      });
    });
  }
}
