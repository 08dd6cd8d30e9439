import { randomBytes } from "node:crypto";
import fs from "node:fs";
import { dirname } from "node:path";
import { onInterrupt } from "../../disk/cleanup.js";
import { flushFolder, TreeFlusher } from "../../disk/flush.js";
import {
  childPath,
  fileTimes,
  fsPath,
  onPath,
  readFolder,
  statIfVisible,
} from "../../disk/paths.js";
import { systemCode } from "../../errors.js";
import type { Batches } from "../../io/batches.js";
import { SMALL_BATCH } from "../../io/output.js";
import { release } from "../../io/pool.js";
import { END, WAIT } from "../../io/source.js";
import { EMPTY } from "../../text/bytes.js";
import type { Metadata } from "../metadata.js";
import { applyMoves, type MergeOptions, planMerge, UndoFailure } from "./merge.js";
import { unsafeName } from "./safe-name.js";
import { createNew, nameClash, writeLargeFile } from "./staged-file.js";
import { WriteBehind } from "./write-behind.js";

function removeTree(path: string): void {
  for (const entry of readFolder(fsPath(path))) {
    const child = childPath(path, entry.name);
    if (entry.isDirectory()) removeTree(child);
    else fs.unlinkSync(fsPath(child));
  }
  fs.rmdirSync(fsPath(path));
}

/**
 * A private folder inside the destination, where a tree is built before any of it is moved into
 * place. Everything is created exclusively and links come last, so no write can follow a link or
 * land on an earlier file. Names are relative, and have been through `safeSteps`.
 */
export class Staging {
  private readonly root: string;
  private readonly tree: string;
  /** Parents before children. Metadata is missing for a folder that only its contents imply. */
  private readonly folders = new Map<string, Metadata | undefined>();
  private readonly links: { name: string; target: Buffer; metadata: Metadata }[] = [];
  private readonly flusher = new TreeFlusher();
  private readonly smallFiles = new WriteBehind();
  /** The destination and its parents, so far as they had to be made; innermost first. */
  private createdParents: string[] = [];
  private cancelCleanup: (() => void) | undefined;

  constructor(private readonly destination: string) {
    this.root = childPath(destination, `.estream-${randomBytes(6).toString("hex")}`);
    this.tree = `${this.root}/new`;
  }

  addFolder(name: string, metadata: Metadata): void {
    if (this.folders.get(name) !== undefined) throw nameClash(name);
    this.makeFolder(name, metadata);
    this.folders.set(name, metadata);
  }

  addLink(name: string, target: Buffer, metadata: Metadata): void {
    this.makeParent(name);
    this.links.push({ name, target, metadata });
  }

  /** The file may be written later, and its error come from a later call. */
  async addFile(name: string, { mode, mtime }: Metadata, content: Batches): Promise<void> {
    this.makeParent(name);
    const file = { name, path: this.pathOf(name), mode, mtime, flush: this.flusher.flushesNext() };
    const head: Buffer[] = [];
    for (let batch = content.take(); batch !== END; batch = content.take()) {
      if (batch === WAIT) await content.wait();
      else if (head.push(batch) > 1 || batch.length >= SMALL_BATCH)
        return writeLargeFile(file, head, content);
    }
    const whole = head.at(0) ?? EMPTY;
    this.smallFiles.write(file, whole);
    release(whole);
  }

  /** Moves the tree into the destination, or changes nothing. */
  async commit(options: MergeOptions): Promise<void> {
    await this.smallFiles.drain();
    // From here on all is synchronous, so that no signal can split it.
    this.begin();
    for (const { name, target, metadata } of this.links) this.makeLink(name, target, metadata);
    const { moves, merged } = planMerge(this.tree, this.destination, options);
    onPath("flush", this.destination, () => this.flusher.finish(this.root));
    const relock = options.existing === "replace" ? this.unlockFolders(merged) : undefined;
    try {
      applyMoves(moves, this.root);
    } catch (error) {
      if (error instanceof UndoFailure) this.letGo();
      throw error;
    } finally {
      relock?.();
    }
    this.createdParents = [];
    this.discard();
    // After the moves, which a read-only folder would block and which change a folder's time.
    for (const [name, metadata] of [...this.folders].reverse()) {
      if (!metadata || (merged.has(name) && options.existing !== "replace")) continue;
      try {
        this.finishFolder(childPath(this.destination, name), metadata);
      } catch (error) {
        // A shared folder may belong to someone else, and then its mode is theirs to keep.
        if (!merged.has(name) || systemCode(error) !== "EPERM") throw error;
      }
    }
    flushFolder(this.destination);
  }

  discard(): void {
    if (this.cancelCleanup === undefined) return;
    this.letGo();
    if (statIfVisible(this.root)) onPath("remove", this.root, () => removeTree(this.root));
    try {
      for (const folder of this.createdParents) fs.rmdirSync(fsPath(folder));
    } catch {
      // Another process has put something there, so the folder is no longer ours to remove.
    }
  }

  /** Makes writable the read-only folders that the archive lists too, such as an earlier unpack's. */
  private unlockFolders(merged: Map<string, number>): () => void {
    const readOnly = [...merged].filter(
      ([name, mode]) => !(mode & 0o200) && this.folders.get(name),
    );
    const setModes = (added: number): void => {
      for (const [name, mode] of readOnly) {
        try {
          fs.chmodSync(fsPath(childPath(this.destination, name)), mode | added);
        } catch {
          // It is someone else's folder, and moving a file into it will fail with the reason.
        }
      }
    };
    setModes(0o200);
    return () => setModes(0);
  }

  private letGo(): void {
    this.smallFiles.halt();
    this.cancelCleanup?.();
    this.cancelCleanup = undefined;
  }

  private begin(): void {
    if (this.cancelCleanup) return;
    this.cancelCleanup = onInterrupt(() => this.discard());
    onPath("unpack into", this.destination, () => {
      this.makeDestination(this.destination);
      fs.mkdirSync(fsPath(this.root), 0o700);
      fs.mkdirSync(fsPath(this.tree));
    });
  }

  private makeDestination(path: string): void {
    if (statIfVisible(path) || dirname(path) === path) return;
    this.makeDestination(dirname(path));
    if (fs.mkdirSync(fsPath(path), { recursive: true })) this.createdParents.unshift(path);
  }

  private makeParent(name: string): void {
    const end = name.lastIndexOf("/");
    if (end < 0) this.begin();
    else this.makeFolder(name.slice(0, end));
  }

  private makeFolder(name: string, metadata?: Metadata): void {
    if (this.folders.has(name)) return;
    this.makeParent(name);
    createNew(name, this.pathOf(name), (path) =>
      fs.mkdirSync(path, metadata?.mode === undefined ? 0o777 : 0o700),
    );
    this.folders.set(name, undefined);
  }

  private makeLink(name: string, target: Buffer, { mtime }: Metadata): void {
    if (this.folders.has(name))
      throw unsafeName(name, "it is a symlink that other names lead through");
    createNew(name, this.pathOf(name), (path) => {
      fs.symlinkSync(target, path);
      if (mtime !== undefined) fs.lutimesSync(path, ...fileTimes(mtime));
    });
  }

  private finishFolder(path: string, { mode, mtime }: Metadata): void {
    onPath("set the mode and time of", path, (folder) => {
      if (mtime !== undefined) fs.utimesSync(folder, ...fileTimes(mtime));
      if (mode !== undefined) fs.chmodSync(folder, mode);
    });
  }

  private pathOf(name: string): string {
    return `${this.tree}/${name}`;
  }
}
