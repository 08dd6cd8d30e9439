// Writes an archive without --solid, in which each item is a stream of its own. A stream's number, and
// so its nonce, is the item's position in the list. That lets tasks encrypt small files in any order.
import type { DataKey } from "../../archive/stored-key.js";
import { BATCH_SIZE, release, takeBuffer } from "../../io/buffer-pool.js";
import { Task } from "../../threads/task.js";
import {
  type PackedSmallFiles,
  packSmallFilesWork,
  type SmallFilesRequest,
} from "../../tree/read/pack-small-files.js";
import type { ItemWriter, Packer, Step } from "./packer.js";

const MAX_ITEMS_PER_TASK = 128;

export class OrdinaryWriter implements ItemWriter {
  /** The position of the first item that belongs to no step yet. */
  private position = 0;
  private itemsPerTask = 32;

  constructor(private readonly packer: Packer) {}

  nextStep(): Step | undefined {
    const { items, rules } = this.packer;
    const first = this.position;
    if (first === items.length) return undefined;
    // A task takes only files and folders, and encrypts with only one data key.
    const taken: SmallFilesRequest["items"] = [];
    let taskKey: DataKey | undefined;
    for (const { type, name, path, metadata } of items.slice(first, first + this.itemsPerTask)) {
      const source = type === "file" ? path : metadata;
      const key = rules.keyFor(name);
      if (!source || (taskKey && key && key !== taskKey)) break;
      taskKey ??= key;
      taken.push([name, source, key !== undefined]);
    }
    this.position += Math.max(1, taken.length);
    if (taken.length === 0) return { write: () => this.stream(first) };
    return this.startTask(first, taken, taskKey);
  }

  private startTask(
    first: number,
    items: SmallFilesRequest["items"],
    key: DataKey | undefined,
  ): Step {
    const { packer } = this;
    const { settings, builder, outputInodes } = packer;
    const request = { settings, ...builder.encoderSettings(key), outputInodes, first, items };
    const task = Task.of(packSmallFilesWork, request, takeBuffer(), takeBuffer());
    return {
      task: packer.offer(task, items.length),
      write: async () => {
        const { count } = task.result;
        await this.putStreams(first, task, key);
        // A task that could not pack even its first item has met a large or an unreadable file.
        if (count === 0) await this.stream(first);
        const done = Math.max(1, count);
        if (done === items.length) return undefined;
        const rest = items.slice(done);
        const isEncrypted = rest.some(([, , encrypt]) => encrypt);
        return this.startTask(first + done, rest, isEncrypted ? key : undefined);
      },
    };
  }

  /** Adds the streams that a task has encoded to the archive, and releases the task's buffers. */
  private putStreams(
    first: number,
    { input, output, result }: Task<PackedSmallFiles>,
    key: DataKey | undefined,
  ): Promise<void> | undefined {
    const { packer } = this;
    const { count, bytesRead, blocksEnd, transcriptEnd, spans } = result;
    if (count > 0) {
      for (let at = first; at < first + count; at++) packer.count(packer.items[at]);
      packer.useKey(key);
      packer.job.control.bytesRead += bytesRead;
      // Later tasks are sized to fill half of their buffer, so that few of them run out of room.
      const fitting = Math.ceil((count * BATCH_SIZE) / 2 / blocksEnd);
      this.itemsPerTask = Math.min(MAX_ITEMS_PER_TASK, 2 * this.itemsPerTask, fitting);
    }
    const pending = packer.builder.putEncoded(
      first,
      count,
      output.subarray(0, blocksEnd),
      input.subarray(0, transcriptEnd),
      spans,
    );
    release(input);
    return pending;
  }

  private stream(position: number): Promise<void> {
    this.packer.builder.skipTo(position);
    return this.packer.openAndStream(this.packer.items[position]);
  }
}
