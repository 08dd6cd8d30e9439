// Detects terminals, and loads node:tty only when it is needed.
import { fstatSync } from "node:fs";
import type * as tty from "node:tty";
import { lazyRequire } from "../runtime.js";

export const loadTty = lazyRequire<typeof tty>("node:tty");

const LINUX_NULL_DEVICE = 0x103;

/**
 * Returns whether `fd` is a terminal. It rules out most descriptors with `fstat` first, because
 * loading node:tty also loads all of node:net, which is slow.
 */
export function isTerminal(fd: number): boolean {
  const stats = fstatSync(fd);
  if (!stats.isCharacterDevice()) return false;
  const isNull = process.platform === "linux" && stats.rdev === LINUX_NULL_DEVICE;
  return !isNull && loadTty().isatty(fd);
}
