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
  /** Its mode, if it is in the destination already. */
  presentMode: number | undefined;
  /** The permissions that a new one has. */
  madeWith?: number;
  /** Missing for a folder that only its contents imply. */
  metadata?: Metadata;
  /** Where its entries are staged. For an existing folder, set once it has any. */
  staged?: { path: string; area: StagingArea };
}

/** A new folder is staged whole. An existing one gets a staging area for its new entries. */
export class StagedFolders {
  /** Parents before children. The destination itself is "". */
  readonly all = new Map<string, Folder>();
  readonly areas: StagingArea[] = [];
  /** The destination and its parents, so far as they had to be made; innermost first. */
  readonly createdParents: string[] = [];
  private readonly areaName = `.estream-${randomBytes(6).toString("hex")}`;

  constructor(private readonly destination: string) {}

  pathOf(name: string): string {
    return name === "" ? this.destination : childPath(this.destination, name);
  }

  /** Where to create the file or link `name`. */
  placeFor(name: string): { path: string; area: StagingArea } {
    const end = name.lastIndexOf("/");
    const { path, area } = this.staged(this.folder(name.slice(0, Math.max(end, 0))));
    return { path: `${path}/${name.slice(end + 1)}`, area };
  }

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
        // Stage in the parent's area: perhaps no file has to move in, or --force unlocks the folder.
        return open(`${this.staged(parent).area.root}/${this.areas.length}`);
      } catch {
        throw refusal;
      }
    }
  }
}

/** Creates `path`. Its folder may be another job's, which removes it on failing if it is still empty. */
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
  /** The mode bits that creating a file here does not set. */
  readonly lostBits: number;
  /** The folder's contents have really changed, so its old mtime must not be restored. */
  used = false;
  private readonly timeBefore: bigint | undefined;
  private timeAfter: bigint | undefined;

  /** `prefix` is how the names in `folder` start. */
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
