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

/** The parts of a name between its slashes, without the empty and "." ones. */
export function pathSteps(name: string): string[] {
  return name.split("/").filter((step) => step !== "" && step !== ".");
}

export function checkDepth(name: string, shown = name): void {
  if (name.length <= 2 * MAX_PATH_DEPTH || pathSteps(name).length <= MAX_PATH_DEPTH) return;
  throw new EstreamError("too-large", `${quote(shown)} is more than ${MAX_PATH_DEPTH} levels deep`);
}

/** A path as node:fs needs it: bytes, if it is not UTF-8. */
export function fsPath(path: string): string | Buffer {
  return hasStrayBytes(path) ? textToBytes(path) : path;
}

/** Runs a system call on `path`. A failure reads "cannot ACTION "SHOWN": reason". */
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

/** Joins without normalising: `link/..` is not the folder that holds `link`. */
export function childPath(folder: string, name: string): string {
  // "C:" is that drive's current folder, and "C:/" its root.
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
    // Report it as a file, so that the caller gets the error on opening it, with its name.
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
 * Where a file system lists no types (DT_UNKNOWN), Node looks each one up. But it garbles names that
 * are not UTF-8, drops `link/..` from the path, and fails the whole folder over one entry.
 */
export function readFolder(path: string | Buffer): FolderEntry[] {
  if (typeof path === "string" && !path.replace(/^(\.\.?\/)+/, "").includes("/..")) {
    try {
      const entries = readdirSync(path, { withFileTypes: true });
      if (!entries.some((entry) => entry.name.includes("\ufffd"))) return entries;
    } catch {
      // If the folder itself is at fault, the next call says so.
    }
  }
  const folder = typeof path === "string" ? path : bytesToText(path);
  return readdirSync(path, "buffer").map((name) => lookUpEntry(folder, bytesToText(name)));
}

export type FileId = Pick<BigIntStats, "dev" | "ino">;

export function sameFile(one: FileId | undefined, other: FileId | undefined): boolean {
  return one !== undefined && other !== undefined && one.ino === other.ino && one.dev === other.dev;
}

/** Follows links. Returns undefined on any error. */
export function statIfVisible(path: string): BigIntStats | undefined {
  return attempt(() => statSync(fsPath(path), { bigint: true, throwIfNoEntry: false }));
}

/** The path without links, with a character for each byte. Undefined on any error. */
export function realPath(path: string): string | undefined {
  return attempt(() => realpathSync.native(fsPath(path), "latin1"));
}

/** The descriptor that a path such as /dev/stdout or /dev/fd/63 stands for. */
export function descriptorNamed(path: string): number | undefined {
  const standard = ["/dev/stdin", "/dev/stdout", "/dev/stderr"].indexOf(path);
  if (standard >= 0) return standard;
  const match = /^\/(?:dev|proc\/self)\/fd\/(\d+)$/.exec(path);
  return match ? Number(match[1]) : undefined;
}

// Node reaches files by paths that bypass Windows' rules for names. So it makes a file called NUL
// or "a.", which other programs can neither open nor delete.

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
