import fs from "node:fs";
import { nativeKernel } from "../kernel.js";
import { textToBytes } from "../text/bytes.js";
import { fsPath } from "./paths.js";

/** In microseconds since 1970, and the nanoseconds past that. */
export interface FileTime {
  mtime: number;
  nanos?: number;
}

export function fileTime(nanoseconds: bigint): FileTime {
  const nanos = ((nanoseconds % 1000n) + 1000n) % 1000n;
  return { mtime: Number((nanoseconds - nanos) / 1000n), nanos: Number(nanos) };
}

/** A time in microseconds, as Node's `utimes` calls need it. */
function asSeconds(mtime: number): number | string {
  // Only whole seconds are exact as a float, and libuv truncates the rest: to microseconds or, from
  // Node 24, to nanoseconds. So aim at the middle of the microsecond, or before 1970, where the two
  // disagree, at the middle of the millisecond.
  const middle = mtime < 0 ? Math.floor(mtime / 1000) * 1000 + 500 : mtime + 0.5;
  const seconds = (mtime % 1e6 === 0 ? mtime : middle) / 1e6;
  // Node reads a negative number as "now", but not a negative string.
  return seconds < 0 ? String(seconds) : seconds;
}

/** Sets the mtime of a descriptor or path. Only the kernel can set nanoseconds; errors come from Node. */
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
