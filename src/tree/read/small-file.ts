// One read that stops just where the file should has seen it whole, and at one moment.
import { closeSync, readSync } from "node:fs";
import { nativeKernel } from "../../native.js";
import { type Metadata, metadataOf, MODE_BITS } from "../metadata.js";
import { openRegularFile, readingFlags } from "./steady-file.js";

export interface SmallFile extends Metadata {
  size: number;
  /** Rounded, if it is past 2^53. */
  inode: number;
}

const facts = new Float64Array(5);

function readThroughNode(
  path: string,
  dereference: boolean,
  target: Buffer,
): SmallFile | undefined {
  const [fd, stats] = openRegularFile(path, dereference);
  try {
    const size = Number(stats.size);
    if (size >= target.length || readSync(fd, target, 0, size + 1, null) !== size) return undefined;
    const { mode, mtime } = metadataOf("file", stats);
    return { type: "file", mode, mtime, size, inode: Number(stats.ino) };
  } finally {
    closeSync(fd);
  }
}

/** Reads a whole regular file into `target`. Gives undefined or throws if it cannot. */
export function readSmallFile(
  path: string,
  dereference: boolean,
  target: Buffer,
): SmallFile | undefined {
  const peekFile = nativeKernel()?.peekFile;
  if (!peekFile || !path.isWellFormed()) return readThroughNode(path, dereference, target);
  const size = peekFile(path, readingFlags(dereference), target, facts);
  if (size !== facts[0]) return undefined;
  const mtime = facts[3] * 1e6 + Math.floor(facts[4] / 1000);
  return { type: "file", mode: facts[2] & MODE_BITS, mtime, size, inode: facts[1] };
}
