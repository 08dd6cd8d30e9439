// Holds helpers for file paths: names that are not UTF-8, listing folders, comparing files, and the
// names that Windows forbids.
import {
  type BigIntStats,
  type Dirent,
  lstatSync,
  readdirSync,
  realpathSync,
  statSync,
} from "node:fs";
import { basename } from "node:path";
import { attempt, EstreamError, ioError } from "../errors.js";
import { bytesToText, hasStrayBytes, textToBytes } from "../text/bytes.js";
import { quote } from "../text/messages.js";

export const MAX_PATH_DEPTH = 1024;

/** Splits a path at its slashes into "steps", and leaves out empty steps and ".". */
export function pathSteps(name: string): string[] {
  return name.split("/").filter((step) => step !== "" && step !== ".");
}

/** Throws if `name` has more than `MAX_PATH_DEPTH` steps. The error calls the path `shown`. */
export function checkDepth(name: string, shown = name): void {
  if (name.length <= 2 * MAX_PATH_DEPTH || pathSteps(name).length <= MAX_PATH_DEPTH) return;
  throw new EstreamError("too-large", `${quote(shown)} is more than ${MAX_PATH_DEPTH} levels deep`);
}

/**
 * Returns a path in the form to pass to node:fs: unchanged if it is valid UTF-8, and otherwise as a
 * Buffer of its original bytes.
 */
export function fsPath(path: string): string | Buffer {
  return hasStrayBytes(path) ? textToBytes(path) : path;
}

/**
 * Runs `call` on `path` and returns its result. If `call` fails, this throws an error of the form
 * `cannot ACTION "SHOWN": reason`.
 */
export function onPath<T>(
  action: string,
  path: string,
  call: (path: string | Buffer) => T,
  shown = path,
): T {
  try {
    return call(fsPath(path));
  } catch (error) {
    throw ioError(`cannot ${action} ${quote(shown)}`, error);
  }
}

/**
 * Joins a folder and a name. Unlike `path.join` it does not simplify "..", because `link/..` is the
 * parent of the link's target, not the folder that holds the link.
 */
export function childPath(folder: string, name: string): string {
  // On Windows, "C:" means that drive's current folder. Adding just a slash would turn it into the
  // drive's root.
  const isDrive = process.platform === "win32" && /^[a-z]:$/i.test(folder);
  if (isDrive) return `${folder}./${name}`;
  return folder.endsWith("/") ? folder + name : `${folder}/${name}`;
}

export type FileKind = Pick<
  Dirent,
  "isFile" | "isDirectory" | "isSymbolicLink" | "isSocket" | "isFIFO"
>;
export type FolderEntry = FileKind & { name: string };

function lookUpEntry(folder: string, name: string): FolderEntry {
  try {
    return Object.assign(lstatSync(fsPath(childPath(folder, name))), { name });
  } catch {
    // The entry is reported as a file, so that the caller tries to open it and then gets an error
    // that names it.
    const no = (): boolean => false;
    return {
      name,
      isFile: () => true,
      isDirectory: no,
      isSymbolicLink: no,
      isSocket: no,
      isFIFO: no,
    };
  }
}

/**
 * Lists a folder's entries with their types. On a file system that lists no types (DT_UNKNOWN),
 * Node looks each entry up, but it garbles names that are not UTF-8, drops `link/..` from the path,
 * and fails the whole listing if one entry fails. Where any of that could happen, this function
 * looks the entries up itself.
 */
export function readFolder(path: string | Buffer): FolderEntry[] {
  if (typeof path === "string" && !path.replace(/^(\.\.?\/)+/, "").includes("/..")) {
    try {
      const entries = readdirSync(path, { withFileTypes: true });
      if (!entries.some((entry) => entry.name.includes("\ufffd"))) return entries;
    } catch {
      // If the folder itself cannot be read, the second listing below throws that error.
    }
  }
  const folder = typeof path === "string" ? path : bytesToText(path);
  return readdirSync(path, "buffer").map((name) => lookUpEntry(folder, bytesToText(name)));
}

export type FileId = Pick<BigIntStats, "dev" | "ino">;

export function sameFile(one: FileId | undefined, other: FileId | undefined): boolean {
  return one !== undefined && other !== undefined && one.ino === other.ino && one.dev === other.dev;
}

/** Returns the stats of `path`, following symlinks, or undefined on any error. */
export function statIfVisible(path: string): BigIntStats | undefined {
  return attempt(() => statSync(fsPath(path), { bigint: true, throwIfNoEntry: false }));
}

/**
 * Returns `path` with all symlinks resolved, or undefined on any error. The result is decoded as
 * Latin-1, so that each character stands for one byte.
 */
export function realPath(path: string): string | undefined {
  return attempt(() => realpathSync.native(fsPath(path), "latin1"));
}

/**
 * Returns the file descriptor that a path such as /dev/stdout or /dev/fd/63 stands for, or
 * undefined for an ordinary path.
 */
export function descriptorNamed(path: string): number | undefined {
  const standard = ["/dev/stdin", "/dev/stdout", "/dev/stderr"].indexOf(path);
  if (standard >= 0) return standard;
  const match = /^\/(?:dev|proc\/self)\/fd\/(\d+)$/.exec(path);
  return match ? Number(match[1]) : undefined;
}

// On Windows, Node uses a form of path that bypasses the system's rules for file names. It can thus
// create a file called NUL or "a.", which other programs can neither open nor delete. The code
// below detects such names.

const DEVICE = /^(con|prn|aux|nul|conin\$|conout\$|(com|lpt)[0-9¹²³]) *(\.|$)/i;

export const WINDOWS_NULL = "\\\\.\\NUL";

/**
 * Returns whether `path` names Windows' null device. The name NUL means that device in every
 * folder.
 */
export function isWindowsNull(path: string): boolean {
  return process.platform === "win32" && /(^|[\\/])nul:?$/i.test(path);
}

/** Returns the reason why Windows does not allow a file called `step`, or undefined if it does. */
export function windowsProblem(step: string): string | undefined {
  if (/[<>:"\\|?*]/.test(step) || [...step].some((character) => character < " ")) {
    return "it holds a character that Windows does not allow";
  }
  if (hasStrayBytes(step)) return "it is not UTF-8, which Windows needs";
  if (/[. ]$/.test(step)) return "Windows would drop its last dot or space";
  return DEVICE.test(step) ? "it is the name of a device on Windows" : undefined;
}

/**
 * On Windows, throws if the last part of `path` is not an allowed file name. The error holds only
 * the reason, so that `onPath` can add the path as it does for a failed system call.
 */
export function checkNewName(path: string): void {
  const name = basename(path);
  if (process.platform !== "win32" || name === "." || name === "..") return;
  const problem = windowsProblem(name);
  if (problem) throw new Error(problem);
}
