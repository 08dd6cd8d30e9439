// A list that keeps its records compressed in memory. Salvage needs a record for each stream, and an
// archive may have millions of streams.
import type * as v8 from "node:v8";
import type * as zlib from "node:zlib";
import { lazyRequire } from "../../runtime.js";

const CHUNK_LENGTH = 256;

const loadV8 = lazyRequire<typeof v8>("node:v8");
const loadZlib = lazyRequire<typeof zlib>("node:zlib");

function unpacked<T>(chunk: string): T[] {
  return loadV8().deserialize(loadZlib().inflateRawSync(Buffer.from(chunk, "latin1"))) as T[];
}

/**
 * The records must be plain data. Reading the list may return copies, so changing a record that was read
 * does not change the list.
 */
export class PackedList<T> implements Iterable<T> {
  /**
   * The compressed records. They are kept as strings, because a small Buffer can be a view that keeps a
   * much larger allocation in memory.
   */
  private readonly chunks: string[] = [];
  private readonly latest: T[] = [];

  push(item: T): void {
    if (this.latest.push(item) < CHUNK_LENGTH) return;
    const bytes = loadV8().serialize(this.latest.splice(0));
    this.chunks.push(loadZlib().deflateRawSync(bytes, { level: 1 }).toString("latin1"));
  }

  filter(keeps: (item: T) => boolean): PackedList<T> {
    const kept = new PackedList<T>();
    for (const item of this) if (keeps(item)) kept.push(item);
    return kept;
  }

  *reversed(): Generator<T, void> {
    yield* this.latest.toReversed();
    for (const chunk of this.chunks.toReversed()) yield* unpacked<T>(chunk).reverse();
  }

  *[Symbol.iterator](): Generator<T, void> {
    for (const chunk of this.chunks) yield* unpacked<T>(chunk);
    yield* this.latest;
  }
}
