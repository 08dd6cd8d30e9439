import { lstatSync, statSync } from "node:fs";
import type { DataKey } from "../../archive/stored-key.js";
import { attempt } from "../../errors.js";
import { MAX_GROUP_NAMES, MAX_TABLE_SIZE } from "../../format/group-table.js";
import { GROUP_SIZE } from "../../io/buffer-pool.js";
import type { JobControl } from "../../io/job-control.js";
import { fsPath, statIfVisible } from "../../system/paths.js";
import { settledAt } from "../../tree/read/steady-file.js";
import type { Item } from "../../tree/read/walk.js";
import type { KeyRules } from "./key-rules.js";

/** What a table takes for a member, beside its name. */
const ROW_SIZE = 32;
const MAX_SLEEP_MS = 25;

interface OpenGroup {
  items: Item[];
  size: number;
  names: number;
  tableSize: number;
}

export function namesOf({ name, links = [] }: Item): string[] {
  return [name, ...links.map((link) => link.name)];
}

function tableSizeOf(item: Item): number {
  return namesOf(item).reduce((size, one) => size + Buffer.byteLength(one) + ROW_SIZE, 0);
}

/**
 * Orders the items so that those of each solid group lie together, and folds hard links into one item.
 * What is large, is no file or cannot be looked at stays by itself, for the general path.
 */
export async function planSolid(
  items: Item[],
  { rules, dereference, avoid }: { rules: KeyRules; dereference: boolean; avoid: number[] },
  control: JobControl,
): Promise<Item[]> {
  const linked = new Map<DataKey | undefined, Map<string, Item>>();
  const contents: [Item, DataKey | undefined, size: number][] = [];
  let settled = 0;
  for (const item of items) {
    const { type, name, path } = item;
    const key = rules.keyFor(name);
    const isLookedAt = type === "file" || type === "symlink";
    const stats = isLookedAt
      ? attempt(() => (dereference ? statSync : lstatSync)(fsPath(path)))
      : undefined;
    if (stats && type === "file" && stats.nlink > 1) {
      // A number rounds an inode past 2^53, as Windows has them.
      const { dev, ino } = (Number.isSafeInteger(stats.ino) ? stats : statIfVisible(path)) ?? {
        dev: name,
      };
      if (!linked.has(key)) linked.set(key, new Map());
      const first = linked.get(key)!.get(`${dev} ${ino}`);
      const hasRoom =
        first &&
        first.links!.length + 1 < MAX_GROUP_NAMES &&
        tableSizeOf(first) + tableSizeOf(item) < MAX_TABLE_SIZE;
      if (hasRoom && first.links!.push(item)) continue;
      linked.get(key)!.set(`${dev} ${ino}`, Object.assign(item, { links: [], inode: stats.ino }));
    }
    const isUsable = stats && !avoid.includes(stats.ino);
    contents.push([item, key, type === "directory" ? 0 : isUsable ? stats.size : Infinity]);
    if (stats) settled = Math.max(settled, settledAt(stats.ctimeMs, stats.blocks));
    const turn = control.checkpoint();
    if (turn) await turn;
  }

  const runs: Item[][] = [];
  const open = new Map<DataKey | undefined, OpenGroup>();
  for (const [item, key, size] of contents) {
    if (size > GROUP_SIZE) {
      runs.push([item]);
      continue;
    }
    const [names, tableSize] = [1 + (item.links?.length ?? 0), tableSizeOf(item)];
    let group = open.get(key);
    if (
      !group ||
      group.size + size > GROUP_SIZE ||
      group.names + names > MAX_GROUP_NAMES ||
      group.tableSize + tableSize > MAX_TABLE_SIZE
    ) {
      open.set(key, (group = { items: [], size: 0, names: 0, tableSize: 0 }));
      runs.push(group.items);
    }
    group.items.push(Object.assign(item, { group }));
    group.size += size;
    group.names += names;
    group.tableSize += tableSize;
  }
  // A file that has just changed would otherwise leave its group.
  for (; Date.now() <= settled; control.check())
    await new Promise((resolve) => setTimeout(resolve, MAX_SLEEP_MS));
  return runs.flat();
}
