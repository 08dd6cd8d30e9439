import { EstreamError } from "../errors.js";
import { copyBytes } from "../text/bytes.js";
import { BATCH_SIZE, release } from "./buffer-pool.js";
import { Collector } from "./collector.js";
import { END, type Pause, type Source, WAIT } from "./source.js";

/** Bytes that are handed over in buffers. The taker owns each batch, and none is empty. */
export interface Batches {
  take(): Buffer | Pause;
  wait(): Promise<void>;
}

/** A source's bytes as they are. */
export class PlainBatches implements Batches {
  private readonly collector: Collector;

  constructor(private readonly source: Source) {
    this.collector = new Collector(source, BATCH_SIZE);
  }

  take(): Buffer | Pause {
    const { collector } = this;
    collector.fill();
    const { length, failure } = collector;
    const knownBad = failure instanceof EstreamError && failure.code === "checksum";
    if (length > 0 && !knownBad) return collector.cut(length);
    if (failure) throw failure;
    return collector.ended ? END : WAIT;
  }

  wait(): Promise<void> {
    return this.source.wait();
  }
}

/** Feeds one stage's batches to the next stage. */
export class BatchSource implements Source {
  private batch: Buffer | undefined;
  private position = 0;

  constructor(private readonly batches: Batches) {}

  read(target: Buffer, start: number, length: number): number {
    const batch = this.batch ?? this.batches.take();
    if (typeof batch === "number") return batch;
    const copied = copyBytes(batch.subarray(this.position, this.position + length), target, start);
    this.position += copied;
    this.batch = batch;
    if (this.position === batch.length) {
      release(batch);
      this.batch = undefined;
      this.position = 0;
    }
    return copied;
  }

  wait(): Promise<void> {
    return this.batch ? Promise.resolve() : this.batches.wait();
  }
}

/** Gives each batch to `consume`, which owns it and may return a promise to slow things down. */
export async function forEachBatch(
  batches: Batches,
  consume: (batch: Buffer) => Promise<void> | void,
): Promise<void> {
  for (let batch = batches.take(); batch !== END; batch = batches.take()) {
    const pending = batch === WAIT ? batches.wait() : consume(batch);
    if (pending) await pending;
  }
}
