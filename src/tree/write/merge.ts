// The merge, which moves staged files into the destination by renaming them. Other processes may be
// using those folders. Each step is recorded, so that a merge that fails can be undone.
import fs, { type BigIntStats } from "node:fs";
import { attempt, EstreamError, ioError, systemCode } from "../../errors.js";
import type { Steps } from "../../io/job-control.js";
import { cannotReplace } from "../../store/file/atomic-file.js";
import { refuseGuarded } from "../../store/file/file-store.js";
import type { GuardedFile } from "../../store/store.js";
import { childPath, fsPath, onPath, pathSteps, readFolder } from "../../system/paths.js";
import { quote } from "../../text/messages.js";
import { type StagingArea, withParent } from "./staged-folders.js";

/** What to do about a file that is already there. */
export type OnExisting = "refuse" | "replace" | "keep";

interface Move {
  /** The path of the entry, relative to the folder that holds its staging area. */
  name: string;
  from: string;
  to: string;
  isFolder: boolean;
  replaced: BigIntStats | undefined;
  area: StagingArea;
}

/**
 * The folders of a tree, innermost first. The names of each folder's files and links are joined by "/"
 * into one string, to save memory.
 */
type Listing = [folder: string, files: string][];

/** Throws unless the staged file or folder may replace what is at `path`. */
function checkReplace(
  path: string,
  found: BigIntStats,
  isFolder: boolean,
  existing: OnExisting,
  guarded: GuardedFile[],
): void {
  const label = quote(path);
  if (found.isDirectory()) {
    throw new EstreamError("exists", `${label} is a folder, but a file in the archive`, {
      hint: "move the folder away; not even --force removes one",
    });
  }
  if (existing === "replace") return refuseGuarded(found, label, guarded);
  if (isFolder && found.isSymbolicLink()) {
    throw new EstreamError("unsafe-path", `will not unpack through the symlink ${label}`, {
      hint: "--force puts a real folder in its place",
    });
  }
  throw new EstreamError(
    "exists",
    `${label} already exists${isFolder ? ", and is not a folder" : ""}`,
    {
      hint: isFolder
        ? "replace it with --force"
        : "replace it with --force, or keep it with --keep-existing",
    },
  );
}

function rename(from: string, to: string): void {
  fs.renameSync(fsPath(from), fsPath(to));
}

/** On macOS and the BSDs, `link` follows a symlink, and so would back up its target in its place. */
function canLinkSymlinks(): boolean {
  return process.platform === "linux" || process.platform === "win32";
}

/**
 * Backs up a file as a hard link, so that its name never vanishes before the rename that replaces it.
 * Returns whether that worked.
 */
function keepByLink(path: string, found: BigIntStats, backup: string): boolean {
  if (found.isSymbolicLink() && !canLinkSymlinks()) return false;
  try {
    fs.linkSync(fsPath(path), fsPath(backup));
    return true;
  } catch {
    return false;
  }
}

function lookAt(path: string): BigIntStats | undefined {
  return onPath("write", path, (file) =>
    fs.lstatSync(file, { bigint: true, throwIfNoEntry: false }),
  );
}

/** Adds the tree at `from` to `listing`, under the paths that it will have once it is moved to `to`. */
function* list(from: string, to: string, listing: Listing): Steps {
  const files: string[] = [];
  for (const entry of onPath("read", from, readFolder)) {
    if (entry.isDirectory()) yield* list(`${from}/${entry.name}`, `${to}/${entry.name}`, listing);
    else files.push(entry.name);
  }
  yield void listing.push([to, files.join("/")]);
}

/** Removes only what is listed, as another job may have put files into the folders since. */
function* removeListed(listing: Listing): Steps {
  for (const [folder, files] of listing) {
    for (const name of pathSteps(files)) {
      try {
        yield fs.unlinkSync(fsPath(`${folder}/${name}`));
      } catch (error) {
        if (systemCode(error) !== "ENOENT") throw error;
      }
    }
    attempt(() => fs.rmdirSync(fsPath(folder)));
  }
}

/** The destination could not be put back as it was, so the staging folders must stay. */
export class UndoFailure extends EstreamError {}

/** One merge. Call `plan` for each staging area, then `apply`, and `undo` if anything fails. */
export class Merge {
  readonly moves: Move[] = [];
  /** How many staged files are not moved, because an existing file of the same name is kept. */
  kept = 0;
  /** The steps that would undo the merge so far: each is a rename, or a listing of what to remove. */
  private readonly done: [from: string, to: string | Listing][] = [];

  /** `onAppeared` is told of each staged folder that another process has created in the meantime. */
  constructor(
    private readonly existing: OnExisting,
    private readonly guarded: GuardedFile[],
    private readonly onAppeared: (name: string, mode: number) => void,
  ) {}

  /**
   * Adds an area's entries to `moves`, and throws if one conflicts with the destination. It changes
   * nothing on disk.
   */
  *plan(area: StagingArea, prefix = ""): Steps {
    for (const entry of onPath("read", childPath(area.tree, prefix), readFolder)) {
      const name = prefix + entry.name;
      const to = childPath(area.folder, name);
      const isFolder = entry.isDirectory();
      const replaced = lookAt(to);
      if (isFolder && replaced?.isDirectory()) yield* this.planInside(area, name, replaced);
      else if (replaced && !isFolder && this.existing === "keep") this.kept++;
      else {
        if (replaced) checkReplace(to, replaced, isFolder, this.existing, this.guarded);
        this.moves.push({ name, from: childPath(area.tree, name), to, isFolder, replaced, area });
      }
      yield;
    }
  }

  /**
   * Carries out the moves. A replaced file is kept in the staging area, for `undo`. If another process
   * has created a folder since `plan`, the staged folder's entries are moved into it one by one.
   */
  *apply(): Steps {
    for (const [index, { name, from, to, isFolder, replaced, area }] of this.moves.entries()) {
      const listing: Listing = [];
      // Nothing can fail after the last move, so that is never undone.
      if (isFolder && index < this.moves.length - 1) yield* list(from, to, listing);
      yield;
      try {
        // A folder that has appeared must stay, but the rename would replace an empty one, and the
        // backup would move it away. So go to the catch block, which merges into it.
        if (isFolder && lookAt(to)?.isDirectory())
          throw new Error("another process created a folder there, and removed it again");
        if (replaced) {
          const backup = `${area.root}/old-${index}`;
          if (!keepByLink(to, replaced, backup)) rename(to, backup);
          else if (isFolder) fs.unlinkSync(fsPath(to));
          this.done.push([backup, to]);
        }
        withParent(to, () => rename(from, to));
        this.done.push([to, isFolder ? listing : from]);
      } catch (error) {
        const found = isFolder ? lookAt(to) : undefined;
        if (!found?.isDirectory()) throw cannotReplace(to, error);
        yield* this.planInside(area, name, found);
      }
    }
  }

  /** Puts the destination back as it was. Throws `UndoFailure` if it cannot. */
  *undo(): Steps {
    for (const [from, to] of this.done.splice(0).reverse()) {
      try {
        if (typeof to === "string") yield rename(from, to);
        else yield* removeListed(to);
      } catch (cause) {
        const { message } = ioError(
          `unpacking failed, and ${quote(from)} cannot be moved back`,
          cause,
        );
        throw new UndoFailure("io", message, {
          hint: "the replaced files are in the .estream- folders beside them",
        });
      }
    }
  }

  private planInside(area: StagingArea, name: string, found: BigIntStats): Steps {
    this.onAppeared(area.prefix + name, Number(found.mode));
    return this.plan(area, `${name}/`);
  }
}
