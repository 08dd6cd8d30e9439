// The part of `pack` that ordinary and solid archives share. An `ItemWriter` divides the items into
// steps. The `Packer` runs those steps in order, and streams the items that no task can take.
import type { DataKey } from "../../archive/stored-key.js";
import type { Builder } from "../../archive/write/builder.js";
import type { StreamPlan } from "../../archive/write/stream-encoder.js";
import { EstreamError } from "../../errors.js";
import { isInheritedPipe } from "../../store/file/input.js";
import { type FileId, sameFile } from "../../system/paths.js";
import { quote } from "../../text/messages.js";
import { type Task, taskDepth } from "../../threads/task.js";
import { openItem, type OpenItem } from "../../tree/read/open-item.js";
import { inodeNumber } from "../../tree/read/small-file.js";
import { planStream, type StreamSettings } from "../../tree/read/stream-plan.js";
import type { Item } from "../../tree/read/walk.js";
import type { Job } from "../job.js";
import type { KeyRules } from "./key-rules.js";

export interface PackSettings extends StreamSettings {
  /** Whether to store what symlinks point to. */
  dereference: boolean;
}

/** The archive that is being written, which must not be packed into itself. */
interface OutputFiles {
  ids: FileId[];
  /** The path that the user gave, for the warning. */
  path: string | undefined;
}

/** One or more items that go into the archive together. */
export interface Step {
  /** Reads the items ahead of time, on any thread. An item that is streamed has no task. */
  task?: Task<unknown>;
  /**
   * Adds the items to the archive, and is called once the task has finished. If the task stopped
   * early, this resolves to a new step for the items that remain.
   */
  write(): Promise<Step | void>;
}

/** Decides how a pack's items become streams. */
export interface ItemWriter {
  /** Starts the next step. Returns undefined once every item belongs to a step. */
  nextStep(): Step | undefined | Promise<Step | undefined>;
}

/** Writes the items of one pack to a `Builder`, and counts them. The writers call its other methods. */
export class Packer {
  /** How many names have been written, counting folders. */
  written = 0;
  /** How many of those names are not folders. */
  files = 0;
  private hasWarnedOfOutput = false;
  private hasUsedKey = false;
  /** The inherited pipes that are still unopened. Their programs are running already, and may prompt. */
  private readonly waitingPipes: Set<Item>;

  constructor(
    readonly items: Item[],
    readonly builder: Builder,
    readonly settings: PackSettings,
    readonly rules: KeyRules,
    private readonly output: OutputFiles,
    readonly job: Job,
  ) {
    this.waitingPipes = new Set(
      items.filter(({ type, path }) => type === "stream" && isInheritedPipe(path)),
    );
  }

  /** The inode numbers of the output. A task leaves such a file to `stream`, which checks exactly. */
  get outputInodes(): number[] {
    return this.output.ids.map(({ ino }) => inodeNumber(ino));
  }

  /** Writes all items. It keeps a few steps started ahead, so that the workers always have a task. */
  async run(writer: ItemWriter): Promise<void> {
    const { job, rules } = this;
    if (this.waitingPipes.size > 0) job.host?.holdProgress(() => true);
    const started: Step[] = [];
    try {
      for (;;) {
        await job.control.checkpoint();
        while (started.length < taskDepth()) {
          const next = await writer.nextStep();
          if (!next) break;
          started.push(next);
        }
        if (started.length === 0) break;
        while (started[0].task?.finish() === false) await job.control.checkpoint();
        const remainder = await started.shift()!.write();
        if (remainder) started.unshift(remainder);
      }
    } finally {
      // No worker may go on reading files after the job has failed.
      for (const { task } of started) task?.cancel();
    }
    // Even if no stream is encrypted, a key lets its holder check the seal.
    if (!this.hasUsedKey) this.useKey(rules.defaultKey);
  }

  /** Offers a task to the workers, unless it has all the items and so nothing could run beside it. */
  offer<Result>(task: Task<Result>, itemCount: number): Task<Result> {
    return itemCount === this.items.length ? task : task.offer();
  }

  /** Makes `key` the data key of the encrypted streams that follow. Does nothing if it is undefined. */
  useKey(key: DataKey | undefined): void {
    if (!key) return;
    this.builder.useKey(key);
    this.hasUsedKey = true;
  }

  /** Reports an item and its hard links as progress, and counts them for the result. */
  count({ name, type, links }: Item): void {
    this.job.working(name);
    links?.forEach((link) => this.job.working(link.name));
    const names = 1 + (links?.length ?? 0);
    this.written += names;
    if (type !== "directory") this.files += names;
  }

  /** Opens an item and writes it as an ordinary stream. With --keep-going, a failure to open is a warning. */
  async openAndStream(item: Item): Promise<void> {
    let opened: OpenItem;
    try {
      opened = await this.open(item);
    } catch (error) {
      if (!(error instanceof EstreamError) || error.code !== "io") throw error;
      return this.job.tolerate(error);
    }
    await this.stream(item, opened, (encrypt) =>
      planStream(item.name, opened.metadata, encrypt, this.settings),
    );
  }

  open(item: Item): OpenItem | Promise<OpenItem> {
    const { job, waitingPipes } = this;
    waitingPipes.delete(item);
    // Until its first byte arrives, the program behind an input may be asking for a password.
    if ((item.type === "command" || item.type === "stream") && waitingPipes.size === 0) {
      const before = job.control.bytesRead;
      job.host?.holdProgress(() => job.control.bytesRead === before);
    }
    const { dereference } = this.settings;
    return openItem(item, { dereference, showsErrors: job.host !== undefined }, job);
  }

  /** Writes an open item of any size as one stream, batch by batch, and then closes the item. */
  async stream(
    item: Item,
    { content, stats, isPipe }: OpenItem,
    planFor: (encrypt: boolean) => StreamPlan,
  ): Promise<void> {
    const { job } = this;
    const before = job.control.bytesRead;
    try {
      if (this.output.ids.some((id) => sameFile(id, stats))) return this.warnOfOutput(item);
      this.count(item);
      const key = this.rules.keyFor(item.name);
      this.useKey(key);
      await this.builder.addStream(planFor(key !== undefined), content);
    } finally {
      content.close?.();
    }
    if (job.control.bytesRead > before) return;
    if (item.type === "command") job.warn(`the command for ${quote(item.name)} printed nothing`);
    if (isPipe) {
      job.warn(
        `the pipe for ${quote(item.name)} gave no bytes; if its program failed, --command NAME=CMD would have noticed`,
      );
    }
  }

  private warnOfOutput({ path }: Item): void {
    if (!this.hasWarnedOfOutput)
      this.job.warn(`left out ${quote(this.output.path ?? path)}: it is the output`);
    this.hasWarnedOfOutput = true;
  }
}
