// Converts and sets the modification times of files, as precisely as the platform allows.
import fs from "node:fs";
import { nativeKernel } from "../kernel.js";
import { textToBytes } from "../text/bytes.js";
import { fsPath } from "./paths.js";

/**
 * A modification time. `mtime` is in microseconds since 1970, and `nanos` is the nanoseconds (0 to
 * 999) to add to that.
 */
export interface FileTime {
  mtime: number;
  nanos?: number;
}

export function fileTime(nanoseconds: bigint): FileTime {
  const nanos = ((nanoseconds % 1000n) + 1000n) % 1000n;
  return { mtime: Number((nanoseconds - nanos) / 1000n), nanos: Number(nanos) };
}

/** Converts a time in microseconds to the seconds that Node's `utimes` functions take. */
function asSeconds(mtime: number): number | string {
  // A float cannot hold most fractions of a second exactly, and libuv truncates the value: to
  // microseconds, or to nanoseconds from Node 24 on. So we pass the middle of the microsecond,
  // which cannot be truncated into the one before. For times before 1970 the two kinds of
  // truncation disagree, so we pass the middle of the millisecond. Whole seconds are exact, and
  // need no adjusting.
  const middle = mtime < 0 ? Math.floor(mtime / 1000) * 1000 + 500 : mtime + 0.5;
  const seconds = (mtime % 1e6 === 0 ? mtime : middle) / 1e6;
  // Node treats a negative number as "now", but accepts a negative time as a string.
  return seconds < 0 ? String(seconds) : seconds;
}

/**
 * Sets the modification time of a descriptor or path. It tries our native code first, which alone
 * can set nanoseconds. If that is missing or fails, it uses Node's call, which throws any error.
 */
export function setTime(
  file: number | string,
  { mtime, nanos = 0 }: FileTime,
  follow = true,
): void {
  const micros = ((mtime % 1e6) + 1e6) % 1e6;
  const exact = Number.isSafeInteger(mtime) ? nativeKernel()?.setTime : undefined;
  const target = typeof file === "number" ? file : textToBytes(`${file}\0`);
  if (exact?.(target, (mtime - micros) / 1e6, micros * 1000 + nanos, follow) === 0) return;
  const times = [Date.now() / 1000, asSeconds(mtime)] as const;
  if (typeof file === "number") fs.futimesSync(file, ...times);
  else (follow ? fs.utimesSync : fs.lutimesSync)(fsPath(file), ...times);
}
