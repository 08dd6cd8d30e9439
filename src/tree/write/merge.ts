// Moves staged files into folders that may be in use.
import fs, { type BigIntStats } from "node:fs";
import { EstreamError, ioError } from "../../errors.js";
import type { Steps } from "../../io/job-control.js";
import { cannotReplace } from "../../store/file/atomic-file.js";
import { refuseGuarded } from "../../store/file/file-store.js";
import type { GuardedFile } from "../../store/store.js";
import { childPath, fsPath, onPath, readFolder } from "../../system/paths.js";
import { quote } from "../../text/messages.js";
import type { StagingArea } from "./staged-folders.js";

/** What to do about a file that is already there. */
export type OnExisting = "refuse" | "replace" | "keep";

interface Move {
  from: string;
  to: string;
  isFolder: boolean;
  replaced: BigIntStats | undefined;
  area: StagingArea;
}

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

/** Backs up a file as a hard link, so that its name exists until one rename replaces it. */
function keepByLink(path: string, backup: string): boolean {
  try {
    fs.linkSync(fsPath(path), fsPath(backup));
    return true;
  } catch {
    return false;
  }
}

/** The destination could not be put back as it was, so the staging folders must stay. */
export class UndoFailure extends EstreamError {}

export class Merge {
  readonly moves: Move[] = [];
  /** The staged folders that another process has created in the destination in the meantime. */
  readonly appeared: string[] = [];
  private readonly done: [from: string, to: string][] = [];

  constructor(
    private readonly existing: OnExisting,
    private readonly guarded: GuardedFile[],
  ) {}

  /** Finds every conflict, and changes nothing. */
  *plan(area: StagingArea, prefix = ""): Steps {
    for (const entry of onPath("read", childPath(area.tree, prefix), readFolder)) {
      const name = prefix + entry.name;
      const to = childPath(area.folder, name);
      const isFolder = entry.isDirectory();
      const replaced = onPath("write", to, (path) =>
        fs.lstatSync(path, { bigint: true, throwIfNoEntry: false }),
      );
      if (isFolder && replaced?.isDirectory()) {
        this.appeared.push(area.prefix + name);
        yield* this.plan(area, `${name}/`);
      } else if (!replaced || isFolder || this.existing !== "keep") {
        if (replaced) checkReplace(to, replaced, isFolder, this.existing, this.guarded);
        this.moves.push({ from: childPath(area.tree, name), to, isFolder, replaced, area });
      }
      yield;
    }
  }

  /** Replaced files end up in the staging areas. */
  *apply(): Steps {
    for (const [index, { from, to, isFolder, replaced, area }] of this.moves.entries()) {
      yield;
      try {
        if (replaced) {
          const backup = `${area.root}/old-${index}`;
          if (isFolder || !keepByLink(to, backup)) rename(to, backup);
          this.done.push([backup, to]);
        }
        rename(from, to);
        this.done.push([to, from]);
      } catch (error) {
        throw cannotReplace(to, error);
      }
    }
  }

  *undo(): Steps {
    for (const [from, to] of this.done.splice(0).reverse()) {
      try {
        yield rename(from, to);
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
}
