// Flushes files and folders to the disk, so that they survive a crash or a power failure.
import fs from "node:fs";
import { systemCode } from "../errors.js";
import { LostAttributes } from "./attributes.js";
import { fsPath, statIfVisible } from "./paths.js";
import { findSystemTool, runSystemTool } from "./system-tool.js";

/**
 * The first this many files are flushed one by one. For more files, it is far faster to flush their
 * whole file system once.
 */
const FLUSHED_SINGLY = 16;

/**
 * On macOS, Node's fsync is slow because it empties the drive's whole cache, and there is no call
 * that flushes one file system. So there we write files with O_SYNC, which sends them to the drive,
 * and then make them durable with one fsync for each volume.
 */
const WRITES_THROUGH = process.platform === "darwin";

/**
 * The flags for creating a new file that will be flushed with its whole file system, and not by its
 * own fsync.
 */
export const CREATE_UNFLUSHED = WRITES_THROUGH
  ? fs.constants.O_WRONLY | fs.constants.O_CREAT | fs.constants.O_EXCL | fs.constants.O_SYNC
  : "wx";

/**
 * Flushes one file. If its file system does not support flushing, that is recorded in `attributes`.
 * Any other error is thrown.
 */
export function flushFile(fd: number, path: string, attributes: LostAttributes): Promise<void> {
  return new Promise<void>((resolve, reject) =>
    fs.fsync(fd, (error) => (error ? reject(error) : resolve())),
  ).catch((error) => attributes.refused("flushes", path, error));
}

async function withFolder(path: string, use: (fd: number) => Promise<void>): Promise<void> {
  const fd = fs.openSync(fsPath(path), "r");
  await use(fd).finally(() => fs.closeSync(fd));
}

/**
 * Flushes a folder, which makes a rename into it durable. It never throws, because the rename has
 * already happened.
 */
export async function flushFolder(path: string, attributes: LostAttributes): Promise<void> {
  await withFolder(path, (fd) => flushFile(fd, path, new LostAttributes())).catch((error) => {
    // Only a real I/O error is reported, because many systems do not let a folder be opened or
    // flushed at all.
    if (systemCode(error) === "EIO") attributes.lose("flushes", path, error);
  });
}

function flushFileSystem(folder: string, label: string, attributes: LostAttributes): Promise<void> {
  return withFolder(folder, async (fd) => {
    if (WRITES_THROUGH) return flushFile(fd, label, attributes);
    // The folder is passed to `sync` as an open descriptor, because Node cannot pass a name that is
    // not UTF-8 as an argument.
    const path = fs.existsSync("/proc/self/fd") ? "/proc/self/fd/3" : folder;
    const tool = await runSystemTool("sync", ["-f", path], [fd]);
    if (tool?.status === 0) return;
    const reason = tool?.stderr.split(": ").at(-1) ?? "sync did not start";
    if (!/not supported|not implemented|invalid argument/i.test(reason)) throw new Error(reason);
    attributes.lose("flushes", label, reason);
  });
}

/**
 * Flushes the files that are written into one folder tree: one by one if they are few, and a whole
 * file system at a time if they are many.
 */
export class TreeFlusher {
  private count = 0;

  constructor(private readonly attributes: LostAttributes) {}

  private get flushesVolumes(): boolean {
    return this.count > FLUSHED_SINGLY && (WRITES_THROUGH || findSystemTool("sync") !== undefined);
  }

  /**
   * Counts one more file, and returns whether the caller must flush that file itself. If not,
   * `finish` will flush it.
   */
  flushesNext(): boolean {
    this.count++;
    return !this.flushesVolumes;
  }

  /**
   * Flushes each file system that holds one of `folders`. It does nothing if every file was flushed
   * by itself.
   */
  async finish(folders: string[], label: string): Promise<void> {
    if (!this.flushesVolumes) return;
    const volumes = new Map(folders.map((folder) => [statIfVisible(folder)?.dev, folder]));
    for (const folder of volumes.values()) await flushFileSystem(folder, label, this.attributes);
  }

  /** Makes the renames into `folders` durable. */
  async finishMoves(folders: string[], label: string): Promise<void> {
    const { attributes } = this;
    if (folders.length > FLUSHED_SINGLY && this.flushesVolumes) {
      return this.finish(folders, label).catch((error) => attributes.lose("flushes", label, error));
    }
    for (const folder of folders) await flushFolder(folder, attributes);
  }
}
