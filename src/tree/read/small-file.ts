// Reads a small file whole, for the tasks that pack many files at once. It uses the kernel where it
// can, because Node's own calls cost several times as much as the system calls behind them.
import { closeSync, lstatSync, readSync, type Stats, statSync } from "node:fs";
import { attempt } from "../../errors.js";
import { type Metadata, MODE_BITS } from "../../format/metadata.js";
import { nativeKernel } from "../../kernel.js";
import { fsPath } from "../../system/paths.js";
import {
  areLinksTo,
  changeSince,
  fileSettledAt,
  metadataOf,
  openRegularFile,
  readingFlags,
  settledAt,
} from "./steady-file.js";

export interface SmallFile extends Metadata {
  size: number;
  /** The inode number, which is rounded if it is past 2^53. */
  inode: number;
}

export type QuickStats = Pick<Stats, "size" | "ino" | "dev" | "nlink" | "ctimeMs" | "blocks">;

/** The kernel returns its numbers in this array. src/kernel.ts gives their order for each call. */
const facts = new Float64Array(7);

/**
 * Returns the number that `quickStat` and `readSmallFile` report for an inode from bigint stats. Node's
 * bigint stats are signed, so there an inode from 2^63 on is negative. File systems that make inodes by
 * hashing have many such inodes.
 */
export function inodeNumber(ino: bigint): number {
  return Number(BigInt.asUintN(64, ino));
}

/** Returns the part of a stat that planning needs, or undefined on any error. */
export function quickStat(path: string, follow: boolean): QuickStats | undefined {
  const statFile = nativeKernel()?.statFile;
  if (!statFile || !path.isWellFormed())
    return attempt(() => (follow ? statSync : lstatSync)(fsPath(path)));
  if (statFile(path, follow, facts) < 0) return undefined;
  return {
    size: facts[0],
    ino: facts[1],
    dev: facts[2],
    nlink: facts[3],
    ctimeMs: facts[4],
    blocks: facts[5],
  };
}

function readThroughNode(
  path: string,
  dereference: boolean,
  target: Buffer,
  links: { path: string }[] = [],
): SmallFile | undefined {
  const [fd, stats] = openRegularFile(path, dereference);
  try {
    const size = Number(stats.size);
    if (size >= target.length || fileSettledAt(stats) > Date.now()) return undefined;
    if (!areLinksTo(stats, links, dereference)) return undefined;
    if (readSync(fd, target, 0, size + 1, null) !== size || changeSince(stats, fd))
      return undefined;
    return { ...metadataOf("file", stats), size, inode: inodeNumber(stats.ino) };
  } finally {
    closeSync(fd);
  }
}

/**
 * Reads a whole file into `target`, and returns its metadata. Returns undefined if the file cannot be
 * read, does not fit, has just changed, or is no longer the same file as each of `links`. The caller
 * then leaves the file to be streamed, which reports any error.
 */
export function readSmallFile(
  path: string,
  dereference: boolean,
  target: Buffer,
  links?: { path: string }[],
): SmallFile | undefined {
  const peekFile = nativeKernel()?.peekFile;
  if (!peekFile || links || !path.isWellFormed())
    return attempt(() => readThroughNode(path, dereference, target, links));
  const start = Date.now();
  const size = peekFile(path, readingFlags(dereference), target, facts);
  if (size !== facts[0] || settledAt(facts[5], facts[6]) > start) return undefined;
  return {
    type: "file",
    mode: facts[2] & MODE_BITS,
    mtime: facts[3] * 1e6 + Math.floor(facts[4] / 1000),
    nanos: facts[4] % 1000,
    size,
    inode: facts[1],
  };
}
