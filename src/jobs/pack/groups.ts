import type { DataKey } from "../../archive/write/data-key.js";
import { BATCH_SIZE, takeBuffer } from "../../io/buffer-pool.js";
import { Task, taskDepth } from "../../workers/task.js";
import { metadataOf } from "../../tree/metadata.js";
import { type GroupRequest, type PackedGroup, packGroupWork } from "../../tree/read/pack-group.js";
import type { Item } from "../../tree/read/walk.js";
import type { KeyRules } from "./key-rules.js";

const MAX_GROUP = 128;

/** The items from `first` up to `end`. Those that are encrypted share one key. */
export interface Group {
  first: number;
  end: number;
  key: DataKey | undefined;
  /** Missing for an item that cannot be grouped, such as a pipe or a symlink. */
  task: Task<PackedGroup> | undefined;
}

type CommonRequest = Omit<GroupRequest, "first" | "items">;

/** Cuts a pack's items into groups, and keeps the next few under way. */
export class PackGroups {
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

  private start(first: number, limit: number): Group {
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
