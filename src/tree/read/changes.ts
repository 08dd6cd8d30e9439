// Tells whether a file changed while it was read, by comparing an fstat before with one after. Every
// write updates the ctime, which no program can reset. But two writes in one clock tick get the same
// ctime, and it is set before the bytes are copied. So a file that has just changed is not read until
// it has "settled", which means that its ctime is a little while ago.
import { type BigIntStats, fstatSync } from "node:fs";

/** More than a tick of the clock that stamps files, which is up to 10 ms on Linux and 16 on Windows. */
const SETTLE_MS = 20;
/** Some file systems keep whole seconds, and FAT only even ones. */
const COARSE_SETTLE_MS = 2000 + SETTLE_MS;

/** The time, as by `Date.now`, from which a read of the file can be trusted. */
export function settledAt(ctimeMs: number, blocks: number): number {
  const settle = ctimeMs % 1000 === 0 ? COARSE_SETTLE_MS : SETTLE_MS;
  // Files in /proc and /sys have no blocks, and get a new ctime on lookup. A ctime in the
  // future comes from a server's clock, and does not tell the file's age.
  return blocks === 0 || ctimeMs > Date.now() + SETTLE_MS ? 0 : ctimeMs + settle;
}

export function fileSettledAt({ ctimeNs, blocks }: BigIntStats): number {
  return settledAt(Number(ctimeNs) / 1e6, Number(blocks));
}

/**
 * What has happened to the file since `before`, if anything. native/system.c does the same. "touched"
 * may be a new name, link or mode, or an edit with the mtime put back: only the content can tell.
 */
export function changeSince(before: BigIntStats, fd: number): string | undefined {
  const now = fstatSync(fd, { bigint: true });
  if (now.nlink === 0n && before.nlink > 0n) return "vanished";
  if (now.size !== before.size) return now.size > before.size ? "grew" : "shrank";
  if (now.mtimeNs !== before.mtimeNs) return "changed";
  return now.ctimeNs === before.ctimeNs ? undefined : "touched";
}
