import fs from "node:fs";
import { childPath, fileTimes, fsPath, readFolder, statIfVisible } from "../../system/paths.js";
import type { Steps } from "../../io/job-control.js";

export function* removeTree(path: string): Steps {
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
    fs.mkdirSync(fsPath(root), 0o700);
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
      fs.utimesSync(fsPath(this.folder), ...fileTimes(Number(this.timeBefore / 1000n)));
    } catch {
      // Only its owner can put a folder's time back.
    }
  }
}
