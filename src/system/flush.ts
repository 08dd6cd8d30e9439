import fs from "node:fs";
import { systemCode } from "../errors.js";
import { LostAttributes } from "./attributes.js";
import { fsPath, statIfVisible } from "./paths.js";
import { findSystemTool, runSystemTool } from "./system-tool.js";

/** Past this many files, flushing their file system once is far cheaper than flushing each. */
const FLUSHED_SINGLY = 16;

/**
 * On macOS, Node's fsync empties the drive's whole cache, and nothing flushes one file system. So
 * files are written through to the drive there, and one fsync for each volume makes them durable.
 */
const WRITES_THROUGH = process.platform === "darwin";

/** The flags that create a file which will get no flush of its own. */
export const CREATE_UNFLUSHED = WRITES_THROUGH
  ? fs.constants.O_WRONLY | fs.constants.O_CREAT | fs.constants.O_EXCL | fs.constants.O_SYNC
  : "wx";

export function flushFile(fd: number, path: string, attributes: LostAttributes): Promise<void> {
  return new Promise<void>((resolve, reject) =>
    fs.fsync(fd, (error) => (error ? reject(error) : resolve())),
  ).catch((error) => attributes.refused("flushes", path, error));
}

async function withFolder(path: string, use: (fd: number) => Promise<void>): Promise<void> {
  const fd = fs.openSync(fsPath(path), "r");
  await use(fd).finally(() => fs.closeSync(fd));
}

/** Makes a rename durable. It never throws, because the rename has already happened. */
export async function flushFolder(path: string, attributes: LostAttributes): Promise<void> {
  await withFolder(path, (fd) => flushFile(fd, path, new LostAttributes())).catch((error) => {
    // Many systems do not let a folder be opened or flushed at all.
    if (systemCode(error) === "EIO") attributes.lose("flushes", path, error);
  });
}

function flushFileSystem(folder: string, label: string, attributes: LostAttributes): Promise<void> {
  return withFolder(folder, async (fd) => {
    if (WRITES_THROUGH) return flushFile(fd, label, attributes);
    // The folder goes as a descriptor, since an argument could not hold every name.
    const path = fs.existsSync("/proc/self/fd") ? "/proc/self/fd/3" : folder;
    const tool = await runSystemTool("sync", ["-f", path], [fd]);
    if (tool?.status === 0) return;
    const reason = tool?.stderr.split(": ").at(-1) ?? "sync did not start";
    if (!/not supported|not implemented|invalid argument/i.test(reason)) throw new Error(reason);
    attributes.lose("flushes", label, reason);
  });
}

/** Gets the files of one folder tree onto the disk. */
export class TreeFlusher {
  private count = 0;

  constructor(private readonly attributes: LostAttributes) {}

  private get flushesVolumes(): boolean {
    return this.count > FLUSHED_SINGLY && (WRITES_THROUGH || findSystemTool("sync") !== undefined);
  }

  /** Counts a file, and says whether it must be flushed by itself. */
  flushesNext(): boolean {
    this.count++;
    return !this.flushesVolumes;
  }

  /** Flushes each volume that holds one of `folders`, unless every file was flushed by itself. */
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
