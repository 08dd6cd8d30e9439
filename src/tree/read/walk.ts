import { type BigIntStats, type Dirent, lstatSync, statSync } from "node:fs";
import { isAbsolute, parse, posix, sep } from "node:path";
import { takeTurn } from "../../disk/file-source.js";
import { STDIN } from "../../disk/input.js";
import {
  childPath,
  descriptorNamed,
  MAX_PATH_DEPTH,
  onPath,
  readFolder,
  sameFile,
} from "../../disk/paths.js";
import { EstreamError } from "../../errors.js";
import { textToBytes } from "../../text/bytes.js";
import { quote } from "../../text/escape.js";
import type { FileType } from "../metadata.js";
import type { NameTest } from "../patterns.js";

/** Something to pack. A `stream` is stdin, or a pipe or device that was named outright. */
export interface Item {
  name: string;
  path: string;
  type: FileType | "stream";
  /** Known at once for folders, which need it to find loops. */
  stats?: BigIntStats;
}

export interface WalkOptions {
  /** The folder that relative paths start from. */
  base: string | undefined;
  dereference: boolean;
  /** The name for stdin or, where that is no input, for a pipe. */
  streamName: string | undefined;
  excluded: NameTest;
  warn: (message: string) => void;
}

/** The path as given, less `.` steps and any leading root or `..`. Empty for `.` itself. */
export function nameForPath(path: string): string {
  const relative = path.slice(parse(path).root.length).replaceAll(sep, "/");
  const steps = posix.normalize(relative).split("/");
  return steps.filter((step) => step !== "" && step !== "." && step !== "..").join("/");
}

export function resolveInput(path: string, base: string | undefined): string {
  const asGiven = base === undefined || path === STDIN || path === "" || isAbsolute(path);
  return asGiven ? path : childPath(base, path);
}

function typeOf(entry: Dirent | BigIntStats): FileType | undefined {
  if (entry.isFile()) return "file";
  if (entry.isDirectory()) return "directory";
  return entry.isSymbolicLink() ? "symlink" : undefined;
}

function specialKind(entry: Dirent | BigIntStats): string {
  return entry.isSocket() ? "socket" : entry.isFIFO() ? "FIFO" : "device";
}

export function statItem(path: string, follow: boolean): BigIntStats {
  return onPath("read", path, (file) => (follow ? statSync : lstatSync)(file, { bigint: true }));
}

function conflict(message: string): EstreamError {
  return new EstreamError("exists", message, {
    hint: "pack them from a folder that holds both, with -C",
  });
}

class Walker {
  readonly items: Item[] = [];
  /** Needed only where several inputs could overlap. */
  private readonly byName: Map<string, Item> | undefined;
  private readonly ancestors: BigIntStats[] = [];

  constructor(
    private readonly paths: string[],
    private readonly options: WalkOptions,
  ) {
    this.byName = paths.length > 1 ? new Map() : undefined;
  }

  async addInput(given: string): Promise<void> {
    const { base, dereference, streamName } = this.options;
    if (given === STDIN)
      return void this.add({ name: streamName ?? "stdin", path: STDIN, type: "stream" });
    const path = resolveInput(given, base);
    const name = nameForPath(given);
    const inherited = descriptorNamed(path) !== undefined;
    const stats = statItem(path, dereference || inherited);
    const type = inherited ? undefined : typeOf(stats);
    if (type === "directory") return this.addFolder(name, path, stats);
    if (this.options.excluded(name)) return;
    const pipeName = type || this.paths.includes(STDIN) ? undefined : streamName;
    this.add({ name: pipeName ?? name, path, type: type ?? "stream" });
  }

  /** A file cannot stand where another input needs a folder. */
  checkParents(): void {
    const { byName } = this;
    if (byName === undefined) return;
    for (const { name, path } of this.items) {
      for (let end = name.indexOf("/"); end >= 0; end = name.indexOf("/", end + 1)) {
        const other = byName.get(name.slice(0, end));
        if (other === undefined) continue;
        throw conflict(
          `${quote(other.path)} is no folder, but ${quote(path)} needs one of that name`,
        );
      }
    }
  }

  private async addFolder(name: string, path: string, stats: BigIntStats): Promise<void> {
    const { dereference, excluded, warn } = this.options;
    const prefix = name === "" ? "" : `${name}/`;
    if (prefix !== "" && excluded(prefix)) return;
    if (this.ancestors.some((ancestor) => sameFile(ancestor, stats))) {
      throw new EstreamError("io", `cannot read ${quote(path)}: it is a symlink loop`);
    }
    if (prefix !== "" && !this.add({ name: prefix, path, type: "directory", stats })) return;

    this.ancestors.push(stats);
    for (const entry of onPath("read", path, readFolder)) {
      const childName = prefix + entry.name;
      const child = childPath(path, entry.name);
      // An excluded link is not followed, so it may dangle.
      if (!entry.isDirectory() && excluded(childName)) continue;
      const followed = dereference && entry.isSymbolicLink() ? statItem(child, true) : undefined;
      const type = typeOf(followed ?? entry);
      if (type === "directory")
        await this.addFolder(childName, child, followed ?? statItem(child, false));
      else if (type) this.add({ name: childName, path: child, type });
      else warn(`left out ${quote(child)}: it is a ${specialKind(followed ?? entry)}`);
    }
    this.ancestors.pop();
    await takeTurn();
  }

  /** Returns false for something that is already there. */
  private add(item: Item): boolean {
    const { name, path } = item;
    if (
      name.length > 2 * MAX_PATH_DEPTH &&
      name.split("/").filter(Boolean).length > MAX_PATH_DEPTH
    ) {
      throw new EstreamError(
        "too-large",
        `${quote(path)} is more than ${MAX_PATH_DEPTH} levels deep`,
      );
    }
    const earlier = this.byName?.get(name);
    if (earlier === undefined) {
      this.byName?.set(name, item);
      this.items.push(item);
      return true;
    }
    if (earlier.path === path || this.isSame(earlier.path, path)) return false;
    throw conflict(`${quote(earlier.path)} and ${quote(path)} would both be named ${quote(name)}`);
  }

  private isSame(one: string, other: string): boolean {
    if (one === STDIN || other === STDIN) return false;
    const { dereference } = this.options;
    return sameFile(statItem(one, dereference), statItem(other, dereference));
  }
}

/** JavaScript compares UTF-16 units, which agrees with byte order only below the surrogates. */
function sortByBytes(items: Item[]): Item[] {
  if (!items.some(({ name }) => /[\ud800-\udfff]/.test(name))) {
    return items.sort((one, other) => (one.name < other.name ? -1 : 1));
  }
  return items
    .map((item) => ({ item, bytes: textToBytes(item.name) }))
    .sort((one, other) => one.bytes.compare(other.bytes))
    .map(({ item }) => item);
}

/** All that `paths` hold, sorted by name. Listing first finds most faults before a byte is written. */
export async function listItems(paths: string[], options: WalkOptions): Promise<Item[]> {
  const walker = new Walker(paths, options);
  for (const path of paths) await walker.addInput(path);
  walker.checkParents();
  return sortByBytes(walker.items);
}
