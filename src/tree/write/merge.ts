// Moves staged files into folders that may be in use.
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
  /** Below the area's folder. */
  name: string;
  from: string;
  to: string;
  isFolder: boolean;
  replaced: BigIntStats | undefined;
  area: StagingArea;
}

/** The folders of a tree, innermost first, each with its other entries joined by "/" to save memory. */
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
    `${label} already exists${isFolder ? ", and is no folder" : ""}`,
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

/** Backs up a file as a hard link, so that its name exists until one rename replaces it. */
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

/** Lists the tree at `from` by the paths that it will have at `to`. */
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

export class Merge {
  readonly moves: Move[] = [];
  /** How many files stay out because their names are taken. */
  kept = 0;
  /** What to move back or, given a listing, to remove. */
  private readonly done: [from: string, to: string | Listing][] = [];

  /** `onAppeared` is told of each staged folder that another process has created in the meantime. */
  constructor(
    private readonly existing: OnExisting,
    private readonly guarded: GuardedFile[],
    private readonly onAppeared: (name: string, mode: number) => void,
  ) {}

  /** Finds every conflict, and changes nothing. */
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

  /** Replaced files end up in the staging areas. A folder that appears even now adds further moves. */
  *apply(): Steps {
    for (const [index, { name, from, to, isFolder, replaced, area }] of this.moves.entries()) {
      const listing: Listing = [];
      // Nothing can fail after the last move, so that is never undone.
      if (isFolder && index < this.moves.length - 1) yield* list(from, to, listing);
      yield;
      try {
        // A rename would take the place of an empty folder, and a backup would take away any.
        if (isFolder && lookAt(to)?.isDirectory()) throw new Error("a folder came and went");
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
