// Decides which items of a solid archive share a group, from their sizes and data keys, and finds the
// hard links among them. It plans only a little ahead, so that workers compress while it goes on.
import type { DataKey } from "../../archive/stored-key.js";
import { MAX_GROUP_NAMES, MAX_TABLE_SIZE } from "../../format/group-table.js";
import { GROUP_SIZE } from "../../io/buffer-pool.js";
import type { JobControl } from "../../io/job-control.js";
import { statIfVisible } from "../../system/paths.js";
import { type QuickStats, quickStat } from "../../tree/read/small-file.js";
import { settledAt, sleep } from "../../tree/read/steady-file.js";
import type { Item } from "../../tree/read/walk.js";
import type { KeyRules } from "./key-rules.js";

/** The most bytes that a table needs for a member, apart from its name. */
const ROW_SIZE = 32;
/** How many items are looked at before the event loop gets a chance to turn. */
const ITEMS_PER_PASS = 64;

interface PlanSettings {
  rules: KeyRules;
  dereference: boolean;
  outputInodes: number[];
}

/** The items of one future stream, and what they add up to. */
export interface PlannedStream {
  /** False for a single item that must be streamed: it is large, is a pipe or command, or stat failed. */
  isGroup: boolean;
  items: Item[];
  key: DataKey | undefined;
  size: number;
  nameCount: number;
  tableSize: number;
}

/** An item with its hard links, before it is placed in a stream. */
interface Content extends Omit<PlannedStream, "isGroup" | "items"> {
  item: Item;
}

/** Returns a text that is equal for two paths only if they are the same file. */
function identityOf({ name, path }: Item, { dev, ino }: QuickStats): string {
  if (Number.isSafeInteger(ino)) return `${dev} ${ino}`;
  // A number rounds an inode past 2^53, as Windows has them, so this asks again for a bigint.
  const exact = statIfVisible(path);
  return exact ? `${exact.dev} ${exact.ino}` : `unknown ${name}`;
}

export class SolidPlan {
  /** The position of the first item that has not been looked at. */
  private position = 0;
  /** The streams that `next` has yet to return, in the order of their first items. */
  private readonly streams: PlannedStream[] = [];
  private returned = 0;
  /** For each data key, the group that can still take items. */
  private readonly filling = new Map<DataKey | undefined, PlannedStream>();
  /** For each data key, the files that have several names, by identity. */
  private readonly linked = new Map<DataKey | undefined, Map<string, Content>>();
  private unplaced: Content[] = [];
  /** The time from which every file that was looked at has settled. */
  private settled = 0;

  constructor(
    private readonly items: Item[],
    private readonly settings: PlanSettings,
    private readonly control: JobControl,
  ) {}

  /** Returns the next stream to write, or undefined after the last. */
  async next(): Promise<PlannedStream | undefined> {
    while (this.position < this.items.length && !this.isNextComplete()) {
      this.planMore();
      await this.control.checkpoint();
    }
    // A task skips a file that has just changed, so waiting here keeps that file in its group.
    while (Date.now() <= this.settled) await sleep(this.settled + 1 - Date.now(), this.control);
    return this.returned < this.streams.length ? this.streams[this.returned++] : undefined;
  }

  private isNextComplete(): boolean {
    const next = this.streams.at(this.returned);
    return next !== undefined && this.filling.get(next.key) !== next;
  }

  private planMore(): void {
    const { items } = this;
    const end = Math.min(items.length, this.position + ITEMS_PER_PASS);
    while (this.position < end) this.lookAt(items[this.position++]);
    // A file's other names may come anywhere in the list, and all of them go into one table. So after
    // the first file with several names, nothing is placed until every item has been looked at.
    if (this.linked.size > 0 && end < items.length) return;
    for (const content of this.unplaced) this.place(content);
    this.unplaced = [];
  }

  private lookAt(item: Item): void {
    const { rules, dereference, outputInodes } = this.settings;
    const { type, name, path } = item;
    const content: Content = {
      item,
      key: rules.keyFor(name),
      size: type === "directory" ? 0 : Infinity,
      nameCount: 1,
      tableSize: Buffer.byteLength(name) + ROW_SIZE,
    };
    const stats = type === "file" || type === "symlink" ? quickStat(path, dereference) : undefined;
    if (stats) {
      if (type === "file" && stats.nlink > 1 && this.addAsLink(content, stats)) return;
      if (!outputInodes.includes(stats.ino)) content.size = stats.size;
      this.settled = Math.max(this.settled, settledAt(stats.ctimeMs, stats.blocks));
    }
    this.unplaced.push(content);
  }

  /**
   * Adds `content` to the links of an earlier name of the same file, and returns true. If there is no such
   * name under this data key, or its table is full, then `content` becomes the one that later names join.
   */
  private addAsLink(content: Content, stats: QuickStats): boolean {
    const { item, key, tableSize } = content;
    let files = this.linked.get(key);
    if (!files) this.linked.set(key, (files = new Map<string, Content>()));
    const identity = identityOf(item, stats);
    const first = files.get(identity);
    if (
      !first ||
      first.nameCount === MAX_GROUP_NAMES ||
      first.tableSize + tableSize >= MAX_TABLE_SIZE
    ) {
      files.set(identity, content);
      return false;
    }
    (first.item.links ??= []).push(item);
    first.nameCount++;
    first.tableSize += tableSize;
    return true;
  }

  private place({ item, key, size, nameCount, tableSize }: Content): void {
    const isGroup = size <= GROUP_SIZE;
    const group = isGroup ? this.filling.get(key) : undefined;
    if (
      group &&
      group.size + size <= GROUP_SIZE &&
      group.nameCount + nameCount <= MAX_GROUP_NAMES &&
      group.tableSize + tableSize <= MAX_TABLE_SIZE
    ) {
      group.items.push(item);
      group.size += size;
      group.nameCount += nameCount;
      group.tableSize += tableSize;
      return;
    }
    const stream = { isGroup, items: [item], key, size, nameCount, tableSize };
    this.streams.push(stream);
    if (isGroup) this.filling.set(key, stream);
  }
}
