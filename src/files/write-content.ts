import { writeSync } from "node:fs";
import { ioError } from "../errors.js";
import { type Batches, forEachBatch } from "../io/batches.js";
import { Output, SMALL_BATCH } from "../io/output.js";
import { release } from "../io/pool.js";
import { quote } from "../text/escape.js";
import { FdSink } from "./fd-sink.js";

function writeNow(fd: number, batch: Buffer, name: string): void {
  try {
    for (let done = 0; done < batch.length;)
      done += writeSync(fd, batch, done, batch.length - done);
  } catch (error) {
    throw ioError(`cannot write to ${quote(name)}`, error);
  }
  release(batch);
}

/** Small files are written on the spot. A large one is written while its next batch is decrypted. */
export async function writeContent(fd: number, name: string, content: Batches): Promise<void> {
  let output: Output | undefined;
  try {
    await forEachBatch(content, (batch) => {
      if (output === undefined && batch.length < SMALL_BATCH) return writeNow(fd, batch, name);
      return (output ??= new Output(new FdSink(fd, quote(name)))).pass(batch);
    });
  } finally {
    // Even after a failure, nothing may be in flight once the caller closes the descriptor.
    if (output) await output.flush();
  }
}
