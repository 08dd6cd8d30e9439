import { closeSync, existsSync, fsyncSync, openSync } from "node:fs";
import { lazy, loadChildProcess } from "../lazy.js";
import { fsPath } from "./paths.js";

/** Past this many files, flushing their file system once is far cheaper than flushing each. */
const FLUSHED_SINGLY = 16;

// Node has no syncfs(2), but Linux's sync(1) does.
const syncProgram = lazy(() =>
  process.platform === "linux" ? ["/usr/bin/sync", "/bin/sync"].find(existsSync) : undefined,
);

/** Makes a rename last, where the system lets a folder be opened and flushed. */
export function flushFolder(path: string): void {
  let fd: number | undefined;
  try {
    fd = openSync(fsPath(path), "r");
    fsyncSync(fd);
  } catch {
    // The file itself is flushed, so a crash can at worst undo the rename.
  } finally {
    if (fd !== undefined) closeSync(fd);
  }
}

/** Gets the files of one folder tree onto the disk. */
export class TreeFlusher {
  private count = 0;

  /** Counts a file, and says whether it must be flushed by itself. */
  flushesNext(): boolean {
    return ++this.count <= FLUSHED_SINGLY || !syncProgram();
  }

  finish(folder: string): void {
    const program = this.count > FLUSHED_SINGLY && syncProgram();
    if (!program) return;
    // The folder goes as a descriptor, since an argument could not hold every name.
    const fd = openSync(fsPath(folder), "r");
    try {
      const { status, stderr, error } = loadChildProcess().spawnSync(
        program,
        ["-f", existsSync("/dev/stdin") ? "/dev/stdin" : folder],
        { stdio: [fd, "ignore", "pipe"], encoding: "utf8" },
      );
      if (status !== 0) throw error ?? new Error(stderr.trim());
    } finally {
      closeSync(fd);
    }
  }
}
