// Keeps track of the folders of an unpack, and of the hidden staging areas in which new files wait
// until the merge moves them into place.
import { randomBytes } from "node:crypto";
import fs from "node:fs";
import { dirname } from "node:path";
import { EstreamError, ioError, systemCode } from "../../errors.js";
import type { Metadata } from "../../format/metadata.js";
import type { Steps } from "../../io/job-control.js";
import {
  checkNewName,
  childPath,
  fsPath,
  onPath,
  readFolder,
  sameFile,
  statIfVisible,
} from "../../system/paths.js";
import { fileTime, setTime } from "../../system/times.js";
import { quote } from "../../text/messages.js";
import { createNew } from "./staged-file.js";

const READ_ONLY = ["EACCES", "EPERM", "EROFS"];

/** A folder that an archive lists, or that its names imply. */
export interface Folder {
  name: string;
  parent: Folder | undefined;
  /** The folder's mode if it already exists in the destination, and otherwise undefined. */
  presentMode: number | undefined;
  /** The permissions with which we created the folder, if it is new. */
  madeWith?: number;
  /** Undefined if the archive does not list the folder itself, but only names inside it. */
  metadata?: Metadata;
  /**
   * Where the folder's entries are staged. For an existing folder, this is set when its first entry
   * arrives.
   */
  staged?: { path: string; area: StagingArea };
}

/**
 * Creates folders as names need them. A new folder is created in staging, and later moved into place
 * with all its content. A folder that already exists gets a staging area inside it for its new
 * entries.
 */
export class StagedFolders {
  /** All folders by name, with parents before their children. The destination itself is named "". */
  readonly all = new Map<string, Folder>();
  readonly areas: StagingArea[] = [];
  /** The destination and those of its parents that we had to create, innermost first. */
  readonly createdParents: string[] = [];
  private readonly areaName = `.estream-${randomBytes(6).toString("hex")}`;

  constructor(private readonly destination: string) {}

  pathOf(name: string): string {
    return name === "" ? this.destination : childPath(this.destination, name);
  }

  /** Returns the path in staging for the file or link `name`, and creates the folders above it. */
  placeFor(name: string): { path: string; area: StagingArea } {
    const end = name.lastIndexOf("/");
    const { path, area } = this.staged(this.folder(name.slice(0, Math.max(end, 0))));
    return { path: `${path}/${name.slice(end + 1)}`, area };
  }

  /** Returns the folder `name`, and creates it in staging if it exists nowhere yet. */
  folder(name: string, mode = 0o777): Folder {
    const known = this.all.get(name);
    if (known) return known;
    const folder = name === "" ? this.top() : this.below(name, mode);
    this.all.set(name, folder);
    return folder;
  }

  private top(): Folder {
    onPath("unpack into", this.destination, () => this.makeDestination(this.destination));
    const stats = statIfVisible(this.destination);
    if (stats?.isDirectory())
      return { name: "", parent: undefined, presentMode: Number(stats.mode) };
    throw new EstreamError("io", `cannot unpack into ${quote(this.destination)}: not a directory`);
  }

  private below(name: string, mode: number): Folder {
    const parent = this.folder(name.slice(0, Math.max(name.lastIndexOf("/"), 0)));
    // lstat does not count a symlink as a folder, so nothing is ever staged through one.
    const found =
      parent.presentMode === undefined
        ? undefined
        : createNew(name, this.pathOf(name), (path) =>
            fs.lstatSync(path, { throwIfNoEntry: false }),
          );
    if (found?.isDirectory()) return { name, parent, presentMode: found.mode };
    const staged = this.placeFor(name);
    const asked = (mode & 0o777) | 0o700;
    createNew(name, staged.path, (path) => fs.mkdirSync(path, asked));
    return {
      name,
      parent,
      presentMode: undefined,
      staged,
      madeWith: asked & ~staged.area.lostBits,
    };
  }

  private makeDestination(path: string): void {
    if (statIfVisible(path) || dirname(path) === path) return;
    checkNewName(path);
    this.makeDestination(dirname(path));
    if (fs.mkdirSync(fsPath(path), { recursive: true })) this.createdParents.unshift(path);
  }

  private staged(folder: Folder): NonNullable<Folder["staged"]> {
    if (folder.staged) return folder.staged;
    const area = this.openArea(folder);
    return (folder.staged = { path: area.tree, area });
  }

  private openArea({ name, parent }: Folder): StagingArea {
    const path = this.pathOf(name);
    const open = (root: string): StagingArea => {
      const area = new StagingArea(path, name === "" ? "" : `${name}/`, root);
      this.areas.push(area);
      return area;
    };
    const root = childPath(path, this.areaName);
    try {
      return open(root);
    } catch (error) {
      const code = systemCode(error) ?? "";
      const refusal = ioError(`cannot unpack into ${quote(path)}`, error);
      // On a case-insensitive file system, this folder may already have an area under another name.
      const shared =
        code === "EEXIST" &&
        this.areas.find((area) => sameFile(statIfVisible(area.root), statIfVisible(root)));
      if (shared) return shared;
      if (!parent || !READ_ONLY.includes(code)) throw refusal;
      try {
        // The folder is read-only, so use its parent's area. The unpack can still succeed if no file
        // has to move in, or if --force makes the folder writable.
        return open(`${this.staged(parent).area.root}/${this.areas.length}`);
      } catch {
        throw refusal;
      }
    }
  }
}

/**
 * Calls `create`, and if the folder above `path` has vanished, makes that folder and tries again.
 * Another unpack may have made the folder, and removes it again if it fails while the folder is empty.
 */
export function withParent(path: string, create: () => void): void {
  try {
    create();
  } catch (error) {
    if (systemCode(error) !== "ENOENT") throw error;
    fs.mkdirSync(fsPath(dirname(path)), { recursive: true });
    create();
  }
}

function* removeTree(path: string): Steps {
  for (const entry of readFolder(fsPath(path))) {
    const child = childPath(path, entry.name);
    if (entry.isDirectory()) yield* removeTree(child);
    else yield fs.unlinkSync(fsPath(child));
  }
  fs.rmdirSync(fsPath(path));
}

function mtimeOf(path: string): bigint | undefined {
  return statIfVisible(path)?.mtimeNs;
}

/**
 * A private folder where the new entries of one existing folder wait. It lies inside that folder, so
 * they are on the right volume and inherit its group and default ACL.
 */
export class StagingArea {
  readonly tree: string;
  /** The mode bits that a new file here does not get, as through the umask. A file needs a chmod for them. */
  readonly lostBits: number;
  /** Whether the folder has changed in more than this area, so that its old mtime must not be restored. */
  used = false;
  private readonly timeBefore: bigint | undefined;
  private timeAfter: bigint | undefined;

  /**
   * Creates the area at `root`, inside `folder`. `prefix` is that folder's path below the destination,
   * with a slash after it, or empty.
   */
  constructor(
    readonly folder: string,
    readonly prefix: string,
    readonly root: string,
  ) {
    this.timeBefore = mtimeOf(folder);
    this.tree = `${root}/new`;
    withParent(root, () => fs.mkdirSync(fsPath(root), 0o700));
    this.timeAfter = mtimeOf(folder);
    try {
      fs.mkdirSync(fsPath(this.tree));
      const modeOf = (path: string): number => fs.statSync(fsPath(path)).mode & 0o777;
      this.lostBits = modeOf(root) === 0o700 ? ~modeOf(this.tree) : ~0;
    } catch (error) {
      Array.from(removeTree(root));
      throw error;
    }
  }

  /** Call before changing the folder again, to notice whether another process has changed it. */
  noteTime(): void {
    if (this.timeAfter !== undefined && mtimeOf(this.folder) !== this.timeAfter) this.used = true;
    this.timeAfter = undefined;
  }

  /** Removes the area, and restores the folder's mtime if nothing else has changed the folder. */
  *remove(): Steps {
    this.noteTime();
    if (statIfVisible(this.root)) yield* removeTree(this.root);
    if (this.used || this.timeBefore === undefined || mtimeOf(this.folder) === this.timeBefore)
      return;
    try {
      setTime(this.folder, fileTime(this.timeBefore));
    } catch {
      // Only its owner can put a folder's time back.
    }
  }
}
