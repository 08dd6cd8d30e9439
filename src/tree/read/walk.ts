// Lists everything that a pack will hold. It walks the input folders, applies the excludes, names each
// item, and refuses names that collide.
import { type BigIntStats, lstatSync, statSync } from "node:fs";
import { dirname, isAbsolute, parse, posix, relative, resolve, sep } from "node:path";
import { EstreamError } from "../../errors.js";
import type { FileType, Metadata } from "../../format/metadata.js";
import { STDIN } from "../../store/file/input.js";
import type { JobContext } from "../../store/store.js";
import { UNFINISHED } from "../../system/leftovers.js";
import {
  checkDepth,
  childPath,
  descriptorNamed,
  type FileId,
  type FileKind,
  type FolderEntry,
  onPath,
  pathSteps,
  readFolder,
  realPath,
  sameFile,
  statIfVisible,
} from "../../system/paths.js";
import { textToBytes } from "../../text/bytes.js";
import { quote } from "../../text/messages.js";
import { workers } from "../../threads/pool.js";
import type { Excludes } from "../patterns/gitignore.js";
import { metadataOf } from "./steady-file.js";

/** Something to pack. A `stream` is stdin, or a pipe or device that was given as an input. */
export interface Item {
  name: string;
  /** For a `command`, the text of the command. */
  path: string;
  type: FileType | "stream" | "command";
  /** Only a folder has this, because the walk has to stat each folder anyway to find loops. */
  metadata?: Metadata;
  /** The other names of this file, which the plan of a solid archive has found to be hard links. */
  links?: Item[];
}

/**
 * An input: the path as the user gave it, from which names are made, and the path to open after -C is
 * applied.
 */
export type GivenPath = [given: string, path: string];

export interface WalkOptions {
  dereference: boolean;
  /** The name for stdin or, if stdin is not among the inputs, for a pipe. */
  streamName: string | undefined;
  recursion: boolean;
  /** Shell commands, by the names of their streams. */
  commands: [name: string, command: string][];
  excludes: Excludes;
  /** The output's files. Its temporary file must not be reported as another run's unfinished work. */
  own: FileId[];
}

/**
 * Returns the name for a path: the path without its root, `.` steps and leading `..` steps. For `.` it
 * is empty.
 */
function nameForPath(path: string): string {
  const rootless = path.slice(parse(path).root.length).replaceAll(sep, "/");
  return pathSteps(posix.normalize(rootless))
    .filter((step) => step !== "..")
    .join("/");
}

/** Returns the path to open for an input, where `base` is the folder from -C. */
export function resolveInput(path: string, base: string | undefined): string {
  if (base === "") throw new EstreamError("usage", "-C was given an empty path");
  const asGiven = base === undefined || path === STDIN || path === "" || isAbsolute(path);
  return asGiven ? path : childPath(base, path);
}

function typeOf(entry: FileKind): FileType | undefined {
  if (entry.isFile()) return "file";
  if (entry.isDirectory()) return "directory";
  return entry.isSymbolicLink() ? "symlink" : undefined;
}

function specialKind(entry: FileKind): string {
  return entry.isSocket() ? "socket" : entry.isFIFO() ? "FIFO" : "device";
}

export function statItem(path: string, follow: boolean): BigIntStats {
  return onPath("read", path, (file) => (follow ? statSync : lstatSync)(file, { bigint: true }));
}

/** Once the walk has found this many items, a worker is sure to be useful. */
const MANY_FILES = 2000;

function conflict(message: string): EstreamError {
  return new EstreamError("exists", message, {
    hint: "pack them from a folder that holds both, with -C",
  });
}

class Walker {
  readonly items: Item[] = [];
  /**
   * The items by name, for finding collisions. It is undefined for a single input, which cannot have
   * any.
   */
  private readonly byName: Map<string, Item> | undefined;
  private readonly ancestors: BigIntStats[] = [];
  private readonly unfinished = new Set<string>();
  private readonly hasStdin: boolean;
  private filesSeen = 0;
  /** The start that all names under the current input folder share. */
  private inputPrefix = "";
  /** The paths of the inputs that are symlinks and are stored as such. */
  readonly links: string[] = [];

  constructor(
    paths: GivenPath[],
    private readonly options: WalkOptions,
    private readonly job: JobContext,
  ) {
    this.hasStdin = paths.some(([given]) => given === STDIN);
    this.byName = paths.length + options.commands.length > 1 ? new Map() : undefined;
  }

  async addInput([given, path]: GivenPath): Promise<void> {
    const { dereference, streamName, recursion } = this.options;
    if (given === STDIN)
      return this.add({ name: streamName ?? "stdin", path: STDIN, type: "stream" });
    const name = nameForPath(given);
    const inherited = descriptorNamed(path) !== undefined;
    this.inputPrefix = "";
    const stats = this.attempt(() => statItem(path, dereference || inherited));
    if (!stats) return;
    const type = inherited ? undefined : typeOf(stats);
    if (type === "directory") return this.addFolder(name, path, stats);
    if (this.excluded(name, path)) return;
    // Without recursion the paths usually come from find, so skip a FIFO as we would in a folder.
    if (!type && !inherited && !recursion) return this.leaveOut(path, stats);
    if (type === "symlink" && recursion) this.links.push(path);
    const pipeName = type || this.hasStdin ? undefined : streamName;
    this.add({ name: pipeName ?? name, path, type: type ?? "stream" });
  }

  /** Throws if one item is not a folder but another item's name lies below it. */
  checkParents(): void {
    const { byName } = this;
    if (byName === undefined) return;
    for (const { name, path } of this.items) {
      for (let end = name.indexOf("/"); end >= 0; end = name.indexOf("/", end + 1)) {
        const other = byName.get(name.slice(0, end));
        if (other === undefined) continue;
        throw conflict(
          `${quote(other.path)} is not a folder, but ${quote(path)} needs one of that name`,
        );
      }
    }
  }

  private async addFolder(name: string, path: string, stats: BigIntStats): Promise<void> {
    const { dereference, recursion } = this.options;
    const prefix = name === "" ? "" : `${name}/`;
    if (prefix !== "" && this.excluded(prefix, path)) return;
    const item: Item = {
      name: prefix,
      path,
      type: "directory",
      metadata: metadataOf("directory", stats),
    };
    if (this.byName?.has(prefix)) return this.add(item);
    const entries = recursion ? this.attempt(() => this.readFolder(path, stats)) : [];
    if (!entries) return;
    if (prefix !== "") this.add(item);

    if (this.ancestors.push(stats) === 1) this.inputPrefix = prefix;
    for (const entry of entries) {
      // A plain file needs no system call here, so reading the clock for each would be most of its cost.
      if (!entry.isFile() || ++this.filesSeen % 64 === 0) {
        const turn = this.job.control.checkpoint();
        if (turn) await turn;
      }
      const childName = prefix + entry.name;
      const child = childPath(path, entry.name);
      const isFolder = entry.isDirectory();
      // An excluded link is not followed, so it may dangle.
      if (!isFolder && this.excluded(childName, child)) continue;
      const needsStat = isFolder || (dereference && entry.isSymbolicLink());
      const found = needsStat ? this.attempt(() => statItem(child, !isFolder)) : entry;
      if (!found) continue;
      const type = typeOf(found);
      if (type === "directory") await this.addFolder(childName, child, found as BigIntStats);
      else if (type) this.add({ name: childName, path: child, type });
      else this.leaveOut(child, found);
    }
    this.ancestors.pop();
  }

  private readFolder(path: string, stats: BigIntStats): FolderEntry[] {
    if (!this.ancestors.some((ancestor) => sameFile(ancestor, stats))) {
      return onPath("read", path, readFolder);
    }
    throw new EstreamError("io", `cannot read ${quote(path)}: it is a symlink loop`);
  }

  private attempt<T>(read: () => T): T | undefined {
    try {
      return read();
    } catch (error) {
      this.job.tolerate(error);
      return undefined;
    }
  }

  private leaveOut(path: string, special: FileKind): void {
    this.job.warn(`left out ${quote(path)}: it is a ${specialKind(special)}`);
  }

  private excluded(name: string, path: string): boolean {
    const isExcluded = this.options.excludes.has(name, () => {
      const paths = [resolve(path), relative("", path)].map(nameForPath);
      const ending = name.endsWith("/") ? "/" : "";
      return [name.slice(this.inputPrefix.length), ...paths.map((alias) => alias + ending)];
    });
    return isExcluded || this.isUnfinished(name, path);
  }

  /**
   * Returns whether an item is a temporary file or folder of estream's, or lies inside one, and warns
   * once for each. It tests the whole name, because a list from `find` names every file in such a
   * folder.
   */
  private isUnfinished(name: string, path: string): boolean {
    const match = name.includes(".estream-") && UNFINISHED.exec(name);
    if (!match || this.options.own.some((id) => sameFile(id, statIfVisible(path)))) return false;
    const top = name.slice(0, match.index) + match[0];
    if (!this.unfinished.has(top))
      this.job.warn(
        `left out ${quote(top)}: it is the unfinished work of an estream that was killed or is still running`,
      );
    this.unfinished.add(top);
    return true;
  }

  /** Ignores an item that was added before, and refuses a different one with the same name. */
  add(item: Item): void {
    const { name, path } = item;
    checkDepth(name, path);
    const earlier = this.byName?.get(name);
    if (earlier === undefined) {
      this.byName?.set(name, item);
      // A worker takes a while to start, and the walk leaves a core free for that.
      if (this.items.push(item) === MANY_FILES) workers.grow();
      return;
    }
    const isPath = earlier.type !== "command" && item.type !== "command";
    if (isPath && (earlier.path === path || this.isSame(earlier.path, path))) return;
    throw conflict(`${quote(earlier.path)} and ${quote(path)} would both be named ${quote(name)}`);
  }

  private isSame(one: string, other: string): boolean {
    if (one === STDIN || other === STDIN) return false;
    const { dereference } = this.options;
    return sameFile(statItem(one, dereference), statItem(other, dereference));
  }
}

/**
 * Sorts by the names' bytes. JavaScript's own order of strings is the same unless a name has a
 * surrogate.
 */
function sortByBytes(items: Item[]): Item[] {
  if (!items.some(({ name }) => /[\ud800-\udfff]/.test(name))) {
    return items.sort((one, other) => (one.name < other.name ? -1 : 1));
  }
  return items
    .map((item) => ({ item, bytes: textToBytes(item.name) }))
    .sort((one, other) => one.bytes.compare(other.bytes))
    .map(({ item }) => item);
}

/**
 * Returns the symlinks whose targets are not packed. A user who gave such a link probably meant its
 * target.
 */
function linksToNothingPacked(links: string[], paths: GivenPath[]): string[] {
  if (links.length === 0) return [];
  const isLink = new Set(links);
  const inputs = paths.map(([, path]) => path);
  const packed = new Set(inputs.filter((path) => !isLink.has(path)).map(realPath));
  return links.filter((link) => {
    for (let path = realPath(link); path && path !== dirname(path); path = dirname(path)) {
      if (packed.has(path)) return false;
    }
    return true;
  });
}

/**
 * Returns every item under `paths`, sorted by name. Listing them first finds most errors before a byte
 * is written.
 */
export async function listItems(
  paths: GivenPath[],
  options: WalkOptions,
  job: JobContext,
): Promise<Item[]> {
  const walker = new Walker(paths, options, job);
  for (const path of paths) {
    await job.control.checkpoint();
    await walker.addInput(path);
  }
  for (const [name, path] of options.commands) walker.add({ name, path, type: "command" });
  walker.checkParents();
  for (const link of linksToNothingPacked(walker.links, paths)) {
    job.warn(
      `${quote(link)} is a symlink, and only the link is packed; -L packs what it points to`,
    );
  }
  return sortByBytes(walker.items);
}
