import { closeSync, readSync } from "node:fs";
import { nativeKernel } from "../../native.js";
import { type Metadata, metadataOf, MODE_BITS } from "../metadata.js";
import { changeSince, fileSettledAt, settledAt } from "./changes.js";
import { openRegularFile, readingFlags } from "./steady-file.js";

export interface SmallFile extends Metadata {
  size: number;
  /** Rounded, if it is past 2^53. */
  inode: number;
}

/** Filled by `peekFile`: size, inode, mode, mtime in s and ns, ctime in ms, and blocks. */
const facts = new Float64Array(7);

function readThroughNode(
  path: string,
  dereference: boolean,
  target: Buffer,
): SmallFile | undefined {
  const [fd, stats] = openRegularFile(path, dereference);
  try {
    const size = Number(stats.size);
    if (size >= target.length || fileSettledAt(stats) > Date.now()) return undefined;
    if (readSync(fd, target, 0, size + 1, null) !== size || changeSince(stats, fd))
      return undefined;
    const { mode, mtime } = metadataOf("file", stats);
    return { type: "file", mode, mtime, size, inode: Number(stats.ino) };
  } finally {
    closeSync(fd);
  }
}

/** Reads a whole file into `target`. Returns undefined if it is too large or has just changed. */
export function readSmallFile(
  path: string,
  dereference: boolean,
  target: Buffer,
): SmallFile | undefined {
  const peekFile = nativeKernel()?.peekFile;
  if (!peekFile || !path.isWellFormed()) return readThroughNode(path, dereference, target);
  const start = Date.now();
  const size = peekFile(path, readingFlags(dereference), target, facts);
  if (size !== facts[0] || settledAt(facts[5], facts[6]) > start) return undefined;
  const mtime = facts[3] * 1e6 + Math.floor(facts[4] / 1000);
  return { type: "file", mode: facts[2] & MODE_BITS, mtime, size, inode: facts[1] };
}
