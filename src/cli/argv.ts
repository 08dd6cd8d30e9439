import { readFileSync } from "node:fs";
import { bytesToText } from "../text/bytes.js";
import { COMMANDS } from "./commands/index.js";
import { flagNames, valueName } from "./options/shared.js";

/** Node replaces the bytes of an argument that is not UTF-8. Linux still has them. */
export function exactArguments(): string[] {
  const given = process.argv.slice(2);
  if (process.platform !== "linux" || !given.some((word) => word.includes("\ufffd"))) return given;
  try {
    const exact = bytesToText(readFileSync("/proc/self/cmdline")).split("\0").slice(0, -1);
    return exact.length > given.length ? exact.slice(-given.length) : given;
  } catch {
    return given;
  }
}

/** Options may stand before the command's name, but commander wants that first. */
export function commandFirst(words: string[]): string[] {
  const options = COMMANDS.flatMap((command) => command.options);
  for (let at = 0; at < words.length; at++) {
    const word = words[at];
    if (COMMANDS.some(({ name }) => name === word)) return [word, ...words.toSpliced(at, 1)];
    if (!word.startsWith("-") || word === "--") break;
    const flag = word.startsWith("--") ? word : `-${word.at(-1)}`;
    if (options.some((option) => flagNames(option).includes(flag) && valueName(option))) at++;
  }
  return words;
}
