import { fstatSync } from "node:fs";
import type * as tty from "node:tty";
import { lazyRequire } from "../lazy.js";

export const loadTty = lazyRequire<typeof tty>("node:tty");

/** Asks `fstat` first, because loading node:tty brings all of node:net with it. */
export function isTerminal(fd: number): boolean {
  return fstatSync(fd).isCharacterDevice() && loadTty().isatty(fd);
}
