// Node reaches files by paths that bypass Windows' rules for names. So it makes a file called NUL
// or "a.", which other programs can neither open nor delete.
import { basename } from "node:path";
import { hasStrayBytes } from "../text/bytes.js";

const DEVICE = /^(con|prn|aux|nul|conin\$|conout\$|(com|lpt)[0-9¹²³]) *(\.|$)/i;

export const WINDOWS_NULL = "\\\\.\\NUL";

/** NUL is in every folder. */
export function isWindowsNull(path: string): boolean {
  return process.platform === "win32" && /(^|[\\/])nul:?$/i.test(path);
}

/** Why Windows cannot hold a file of this name, if it cannot. */
export function windowsProblem(step: string): string | undefined {
  if (/[<>:"\\|?*]/.test(step) || [...step].some((character) => character < " ")) {
    return "it holds a character that Windows does not allow";
  }
  if (hasStrayBytes(step)) return "it is not UTF-8, which Windows needs";
  if (/[. ]$/.test(step)) return "Windows would drop its last dot or space";
  return DEVICE.test(step) ? "it is the name of a device on Windows" : undefined;
}

/** Throws, as a system call would, for a path that should not be created here. */
export function checkNewName(path: string): void {
  const name = basename(path);
  if (process.platform !== "win32" || name === "." || name === "..") return;
  const problem = windowsProblem(name);
  if (problem) throw new Error(problem);
}
