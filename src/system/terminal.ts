import { fstatSync } from "node:fs";
import type * as tty from "node:tty";
import { lazyRequire } from "../runtime.js";

export const loadTty = lazyRequire<typeof tty>("node:tty");

const LINUX_NULL_DEVICE = 0x103;

/** Asks `fstat` first, because loading node:tty brings all of node:net with it. */
export function isTerminal(fd: number): boolean {
  const stats = fstatSync(fd);
  if (!stats.isCharacterDevice()) return false;
  const isNull = process.platform === "linux" && stats.rdev === LINUX_NULL_DEVICE;
  return !isNull && loadTty().isatty(fd);
}
