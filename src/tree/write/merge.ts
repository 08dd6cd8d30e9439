// Moves a staged tree into a folder that may be in use.
import fs, { type BigIntStats } from "node:fs";
import { type GuardedFile, refuseGuarded } from "../../disk/archive-target.js";
import { childPath, fsPath, onPath, readFolder } from "../../disk/paths.js";
import { EstreamError, ioError } from "../../errors.js";
import { quote } from "../../text/escape.js";

export interface MergeOptions {
  /** What to do about a file that is already there. */
  existing: "refuse" | "replace" | "keep";
  guarded: GuardedFile[];
}

interface Move {
  from: string;
  to: string;
  isFolder: boolean;
  replaces: boolean;
}

/** Throws unless what is at `path` may give way to the staged file or folder. */
function checkReplace(
  path: string,
  found: BigIntStats,
  isFolder: boolean,
  options: MergeOptions,
): void {
  const label = quote(path);
  if (found.isDirectory()) {
    throw new EstreamError("exists", `${label} is a folder, but a file in the archive`, {
      hint: "move the folder away; not even --force removes one",
    });
  }
  if (options.existing === "replace") return refuseGuarded(found, label, options.guarded);
  if (isFolder && found.isSymbolicLink()) {
    throw new EstreamError("unsafe-path", `will not unpack through the symlink ${label}`, {
      hint: "--force puts a real folder in its place",
    });
  }
  throw new EstreamError(
    "exists",
    `${label} already exists${isFolder ? ", and is no folder" : ""}`,
    {
      hint: isFolder
        ? "replace it with --force"
        : "replace it with --force, or keep it with --keep-existing",
    },
  );
}

/** Finds every conflict, and changes nothing. `merged` has the present modes of the folders on both sides. */
export function planMerge(
  tree: string,
  destination: string,
  options: MergeOptions,
): { moves: Move[]; merged: Map<string, number> } {
  const moves: Move[] = [];
  const merged = new Map<string, number>();
  const visit = (prefix: string): void => {
    for (const entry of onPath("read", childPath(tree, prefix), readFolder)) {
      const name = prefix + entry.name;
      const to = childPath(destination, name);
      const isFolder = entry.isDirectory();
      const found = onPath("write", to, (path) =>
        fs.lstatSync(path, { bigint: true, throwIfNoEntry: false }),
      );
      if (isFolder && found?.isDirectory()) {
        merged.set(name, Number(found.mode) & 0o7777);
        visit(`${name}/`);
      } else if (!found || isFolder || options.existing !== "keep") {
        if (found) checkReplace(to, found, isFolder, options);
        moves.push({ from: childPath(tree, name), to, isFolder, replaces: found !== undefined });
      }
    }
  };
  visit("");
  return { moves, merged };
}

function rename(from: string, to: string): void {
  fs.renameSync(fsPath(from), fsPath(to));
}

/** A second link keeps the old file at its name until the new one takes over in a single step. */
function keepByLink(path: string, backup: string): boolean {
  try {
    fs.linkSync(fsPath(path), fsPath(backup));
    return true;
  } catch {
    return false;
  }
}

/** Makes all the moves, or undoes those that it made. Replaced files end up in `backupFolder`. */
export function applyMoves(moves: Move[], backupFolder: string): void {
  const undo: [from: string, to: string][] = [];
  for (const [index, { from, to, isFolder, replaces }] of moves.entries()) {
    try {
      if (replaces) {
        const backup = `${backupFolder}/old-${index}`;
        if (isFolder || !keepByLink(to, backup)) rename(to, backup);
        undo.push([backup, to]);
      }
      rename(from, to);
      undo.push([to, from]);
    } catch (error) {
      undoMoves(undo.reverse());
      throw ioError(`cannot write ${quote(to)}`, error);
    }
  }
}

/** The destination could not be put back as it was, so the staging folder must stay. */
export class UndoFailure extends EstreamError {}

function undoMoves(steps: [string, string][]): void {
  for (const [from, to] of steps) {
    try {
      rename(from, to);
    } catch (cause) {
      const { message } = ioError(
        `unpacking failed, and ${quote(from)} cannot be moved back`,
        cause,
      );
      throw new UndoFailure("io", message, {
        hint: "the replaced files are in the .estream- folder",
      });
    }
  }
}
