import type { DataKey } from "../../archive/stored-key.js";
import type { Builder } from "../../archive/write/builder.js";
import type { Codec } from "../../codec/compress.js";
import { attempt, EstreamError } from "../../errors.js";
import { encodeTable } from "../../format/group-table.js";
import type { FileType } from "../../format/metadata.js";
import {
  BATCH_SIZE,
  GROUP_BUFFER_SIZE,
  GROUP_SIZE,
  release,
  takeBuffer,
  takeBufferFor,
} from "../../io/buffer-pool.js";
import { sourceOf } from "../../io/source.js";
import { isInheritedPipe } from "../../store/file/input.js";
import { type FileId, sameFile } from "../../system/paths.js";
import { quote } from "../../text/messages.js";
import { Task, taskDepth } from "../../threads/task.js";
import { openItem, type OpenItem } from "../../tree/read/open-item.js";
import {
  type GroupRequest,
  type PackedGroup,
  packGroupWork,
  packSolidWork,
  planGroup,
  planStream,
  type SolidRequest,
  type StreamSettings,
} from "../../tree/read/pack-small-files.js";
import { metadataOf } from "../../tree/read/steady-file.js";
import { type Item, statItem } from "../../tree/read/walk.js";
import type { Job } from "../job.js";
import type { KeyRules } from "./key-rules.js";
import { namesOf, planSolid } from "./solid-plan.js";

interface PackSettings extends StreamSettings {
  rules: KeyRules;
  dereference: boolean;
  /** The output's files, and what to call them. */
  own: { ids: FileId[]; path: string | undefined };
}

/** Each name of a file by itself, for when they may no longer be one file. */
function unlinked(item: Item): Item[] {
  return [{ ...item, links: undefined }, ...(item.links ?? [])];
}

/** Writes a pack's items: one stream each, or solid groups. */
export class Packer {
  written = 0;
  files = 0;
  private metOutput = false;
  private usedKey = false;
  /** The index of the last pipe that we inherited. Its program is running already, and may prompt. */
  private lastPipe = -1;

  constructor(
    private readonly builder: Builder,
    private readonly settings: PackSettings,
    private readonly job: Job,
  ) {}

  async run(listed: Item[]): Promise<void> {
    const { job, builder } = this;
    const { rules, own, ...shared } = this.settings;
    const avoid = own.ids.map(({ ino }) => Number(ino));
    const items = shared.solid
      ? await planSolid(listed, { ...shared, rules, avoid }, job.control)
      : listed;
    const groups = new PackGroups(items, rules, (key) => ({
      ...shared,
      ...builder.groupSettings(key, shared.checksumType),
      avoid,
    }));
    this.lastPipe = items.findLastIndex(
      ({ type, path }) => type === "stream" && isInheritedPipe(path),
    );
    if (this.lastPipe >= 0) job.host?.holdProgress(() => true);
    try {
      for (let index = 0; index < items.length;) {
        await job.control.checkpoint();
        const group = groups.at(index);
        const packed = group.task && (await this.putGroup(group, group.task, items));
        if (packed) groups.learn(packed);
        // A small file that has left its solid group may be changing, so no table can state its size.
        const rest = packed?.count
          ? []
          : items[index].group
            ? unlinked(items[index])
            : [items[index]];
        for (const item of rest) await this.openAndPut(item, index);
        index += packed?.count || 1;
      }
    } finally {
      groups.cancel();
    }
    // Even with every stream in the clear, a key lets its holder check the seal.
    if (!this.usedKey && rules.defaultKey) builder.useKey(rules.defaultKey);
  }

  private async putGroup(
    { first, key }: Group,
    task: Task<PackedGroup>,
    items: Item[],
  ): Promise<PackedGroup> {
    const { job, builder } = this;
    while (!task.finish()) await job.control.checkpoint();
    const { input, output, result } = task;
    const { count, size, end, itemsEnd, spans } = result;
    for (const item of items.slice(first, first + count)) this.note(item);
    if (key && count > 0) builder.useKey(key);
    this.usedKey ||= key !== undefined && count > 0;
    job.control.bytesRead += size;
    if (this.settings.solid) {
      const plan = {
        ...planGroup(output.subarray(end, itemsEnd), key !== undefined, this.settings),
        compress: "already",
      } as const;
      if (count > 0) await builder.addStream(plan, sourceOf(output.subarray(0, end)));
      release(output);
      return result;
    }
    const pending = builder.putGroup(
      first,
      count,
      output.subarray(0, end),
      input.subarray(0, itemsEnd),
      spans,
    );
    release(input);
    await pending;
    return result;
  }

  private note(item: Item): void {
    const names = namesOf(item);
    names.forEach(this.job.working);
    this.written += names.length;
    if (item.type !== "directory") this.files += names.length;
  }

  private async openAndPut(item: Item, index: number): Promise<void> {
    const { job } = this;
    // Until its first byte, the program behind an input may be asking for a password.
    if ((item.type === "command" || item.type === "stream") && index >= this.lastPipe) {
      const before = job.control.bytesRead;
      job.host?.holdProgress(() => job.control.bytesRead === before);
    }
    let opened: OpenItem | undefined;
    try {
      opened = await openItem(
        item,
        { dereference: this.settings.dereference, showsErrors: job.host !== undefined },
        job,
      );
    } catch (error) {
      if (!(error instanceof EstreamError) || error.code !== "io") throw error;
      if (!item.links?.length) return job.tolerate(error);
    }
    if (!opened || (item.links?.length && Number(opened.stats?.ino) !== item.inode)) {
      opened?.content.close?.();
      for (const one of unlinked(item)) await this.openAndPut(one, index);
      return;
    }
    // A stream's number is there for all to see, and must not tell how many files came before.
    if (!this.settings.solid) this.builder.skipTo(index);
    await this.put(item, opened).finally(() => opened.content.close?.());
  }

  private async put(item: Item, opened: OpenItem): Promise<void> {
    const { job, builder, settings } = this;
    const { own } = settings;
    const { metadata, content, stats } = opened;
    if (stats && own.ids.some((id) => sameFile(id, stats))) {
      if (!this.metOutput) job.warn(`left out ${quote(own.path ?? item.path)}: it is the output`);
      this.metOutput = true;
      return;
    }
    this.note(item);
    const key = settings.rules.keyFor(item.name);
    if (key) builder.useKey(key);
    const encrypt = key !== undefined;
    this.usedKey ||= encrypt;
    const before = job.control.bytesRead;
    const names = namesOf(item);
    // Only a large file's size is taken for a mere claim, and this one may be changing.
    const lone = {
      names,
      metadata: {
        ...metadata,
        ...settings.time,
        size: Math.max(metadata.size ?? 0, GROUP_SIZE + 1),
      },
    };
    const plan =
      names.length > 1
        ? planGroup(encodeTable([lone]), encrypt, settings)
        : planStream(item.name, metadata, encrypt, settings);
    await builder.addStream(plan, content);
    if (job.control.bytesRead > before) return;
    if (item.type === "command") job.warn(`the command for ${quote(item.name)} printed nothing`);
    if (opened.isPipe) {
      job.warn(
        `the pipe for ${quote(item.name)} gave no bytes; if its program failed, --command NAME=CMD would have noticed`,
      );
    }
  }
}

const MAX_GROUP = 128;

/** The items from `first` up to `end`. Those that are encrypted share one key. */
interface Group {
  first: number;
  end: number;
  key: DataKey | undefined;
  /** Missing for an item that cannot be grouped, such as a pipe or a symlink. */
  task: Task<PackedGroup> | undefined;
}

type CommonRequest = Omit<GroupRequest, "first" | "items">;

/** Cuts a pack's items into groups, and keeps the next few under way. */
class PackGroups {
  private readonly started: Group[] = [];
  private size = 32;

  constructor(
    private readonly items: Item[],
    private readonly rules: KeyRules,
    private readonly requestFor: (key: DataKey | undefined) => CommonRequest,
  ) {}

  /** The group that starts at `index`, which is where the last one stopped. */
  at(index: number): Group {
    const { started, items } = this;
    // If the last group stopped early, its remaining items go before the groups already started.
    if (started.at(0)?.first !== index)
      started.unshift(this.start(index, started.at(0)?.first ?? items.length));
    for (let at = 0; at < taskDepth() - 1; at++) {
      const limit = started.at(at + 1)?.first ?? items.length;
      if (started[at].end < limit) started.splice(at + 1, 0, this.start(started[at].end, limit));
      if (at + 1 === started.length) break;
    }
    return started.shift()!;
  }

  /** Sizes the next groups to fill half a pooled buffer, so that few overflow. */
  learn({ count, end }: PackedGroup): void {
    if (count === 0) return;
    const fitting = Math.ceil((count * BATCH_SIZE) / 2 / end);
    this.size = Math.min(MAX_GROUP, 2 * this.size, fitting);
  }

  /** After this, no file is being read. */
  cancel(): void {
    for (const { task } of this.started) task?.cancel();
  }

  private startSolid(
    first: number,
    limit: number,
    { dereference, compress, time }: CommonRequest,
  ): Group {
    const { group, name } = this.items[first];
    const key = this.rules.keyFor(name);
    if (!group) return { first, end: first + 1, key, task: undefined };
    const items: SolidRequest["items"] = [];
    for (let index = first; index < limit && this.items[index].group === group; index++) {
      const { type, path, stats, inode } = this.items[index];
      const known = type === "file" ? undefined : (stats ?? attempt(() => statItem(path, false)));
      items.push({
        names: namesOf(this.items[index]),
        path,
        inode,
        known: known && metadataOf(type as FileType, known),
      });
    }
    const packed = takeBufferFor(GROUP_BUFFER_SIZE);
    const task = Task.of(
      packSolidWork,
      { dereference, codec: compress as Codec, time, items },
      packed,
      packed,
    );
    return {
      first,
      end: first + items.length,
      key,
      task: items.length === this.items.length ? task : task.offer(),
    };
  }

  private start(first: number, limit: number): Group {
    const common = this.requestFor(undefined);
    if (common.solid) return this.startSolid(first, limit, common);
    const items: GroupRequest["items"] = [];
    let key: DataKey | undefined;
    for (let index = first; index < Math.min(limit, first + this.size); index++) {
      const { type, name, path, stats } = this.items[index];
      const source = type === "file" ? path : type === "directory" && metadataOf(type, stats!);
      const own = this.rules.keyFor(name);
      if (!source || (key && own && own !== key)) break;
      key ??= own;
      items.push([name, source, own !== undefined]);
    }
    if (items.length === 0) return { first, end: first + 1, key, task: undefined };
    const task = Task.of(
      packGroupWork,
      { ...this.requestFor(key), first, items },
      takeBuffer(),
      takeBuffer(),
    );
    const isAll = items.length === this.items.length;
    return { first, end: first + items.length, key, task: isAll ? task : task.offer() };
  }
}
