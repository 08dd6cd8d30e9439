// Staging is what makes an unpack all or nothing. Files, folders and links are first created in hidden
// folders, and `commit` moves them into the destination once the archive has passed its checks.
import fs from "node:fs";
import { attempt, EstreamError, ioError, systemCode } from "../../errors.js";
import type { Metadata } from "../../format/metadata.js";
import type { Batches } from "../../io/batches.js";
import { runSteps, type Steps } from "../../io/job-control.js";
import { cannotReplace } from "../../store/file/atomic-file.js";
import type { JobContext } from "../../store/store.js";
import { type Attribute, inheritAccess } from "../../system/attributes.js";
import { onInterrupt } from "../../system/cleanup.js";
import { TreeFlusher } from "../../system/flush.js";
import { fsPath, onPath } from "../../system/paths.js";
import { type FileTime, setTime } from "../../system/times.js";
import { quote } from "../../text/messages.js";
import { Merge, type OnExisting } from "./merge.js";
import { unsafeName } from "./safe-name.js";
import {
  createNew,
  linkOrCopy,
  nameClash,
  type StagedFile,
  Unplaceable,
  writeFile,
} from "./staged-file.js";
import { type Folder, StagedFolders } from "./staged-folders.js";
import { SmallFileWriter } from "./write-small-files.js";

const SETGID = 0o2000;

interface StagingOptions {
  existing: OnExisting;
  /** Whether files get exactly their stored modes. If false, the umask applies. */
  samePermissions: boolean;
  sparse: boolean;
  /** Whether to ignore the stored times, so that everything has the time at which it was unpacked. */
  touch: boolean;
}

/** Merges in one process take turns, or two could both find a name free and then both take it. */
let merging: Promise<unknown> = Promise.resolve();

/**
 * Builds a tree in private folders before any of it is moved into place. Creating a file fails if its
 * name exists, and links are made last, so no write can follow a link or overwrite an earlier file.
 * All names must be relative paths that `safePlace` has returned.
 */
export class Staging {
  /** Writes files from `addFile` in the background, as a faster way than `writeFile`. */
  readonly smallFiles: SmallFileWriter;
  private readonly folders: StagedFolders;
  private readonly links: { name: string; target: Buffer; metadata: Metadata }[] = [];
  private readonly hardLinks: { name: string; file: StagedFile }[] = [];
  /** The staged paths of files that have no stored mode. Each takes the mode of the file that it replaces. */
  private readonly modeless = new Set<string>();
  private readonly flusher: TreeFlusher;
  private readonly merge: Merge;
  private readonly unlocked: Folder[] = [];
  private committed = false;
  private readonly cleanup = this.cleanUp();
  private readonly cancelCleanup = onInterrupt(() => Array.from(this.cleanup));

  constructor(
    private readonly destination: string,
    private readonly options: StagingOptions,
    private readonly job: JobContext,
  ) {
    this.folders = new StagedFolders(destination);
    this.flusher = new TreeFlusher(job.attributes);
    this.smallFiles = new SmallFileWriter(job, options.sparse);
    this.merge = new Merge(options.existing, job.guarded, (name, mode) => {
      const folder = this.folders.all.get(name);
      if (folder) folder.presentMode = mode;
    });
  }

  get folderCount(): number {
    return this.folders.all.size;
  }

  get kept(): number {
    return this.merge.kept;
  }

  /** Returns a folder on the destination's volume that only this user can read. `close` removes it. */
  privateFolder(): string {
    return this.folders.placeFor("spool").area.root;
  }

  addFolder(name: string, metadata: Metadata): void {
    const folder = this.folders.folder(name, metadata.mode);
    if (folder.metadata) throw nameClash(name);
    folder.metadata = metadata;
  }

  addSymlink(name: string, target: Buffer, metadata: Metadata): void {
    this.folders.placeFor(name);
    this.links.push({ name, target, metadata });
  }

  /** Writes a file from `addFile`, and resolves once it is complete. */
  writeFile(file: StagedFile, content: Batches): Promise<void> {
    return writeFile(file, content, this.job.attributes);
  }

  addHardLink(name: string, file: StagedFile): void {
    this.folders.placeFor(name);
    this.hardLinks.push({ name, file });
  }

  /**
   * Creates the folders above a file, and returns where and how to write it. The caller must then
   * write it.
   */
  addFile(name: string, metadata: Metadata): StagedFile {
    const { samePermissions, sparse, existing } = this.options;
    const { mode } = metadata;
    const { path, area } = this.folders.placeFor(name);
    const flush = this.flusher.flushesNext();
    const setsMode = samePermissions && (flush || ((mode ?? 0) & area.lostBits) !== 0);
    if (mode === undefined && existing === "replace") this.modeless.add(path);
    return { name, path, mode, setsMode, time: this.timeOf(metadata), flush, sparse };
  }

  /** Resolves once every file is written. */
  drain(): Promise<void> {
    return this.smallFiles.drain();
  }

  /**
   * Makes the links, flushes the tree to disk, and moves it into place. If that fails, `close` undoes
   * it. If `lose` is given, it receives the error of each link that cannot be made, and the commit
   * goes on.
   */
  async commit(lose?: (error: EstreamError) => void): Promise<void> {
    const { folders, flusher, destination } = this;
    await this.drain();
    folders.folder("");
    await runSteps(this.makeHardLinks(lose), () => this.job.control.checkpoint());
    await runSteps(this.makeLinks(lose), () => this.job.control.checkpoint());
    await flusher
      .finish(
        folders.areas.map(({ root }) => root),
        destination,
      )
      .catch((error) => Promise.reject(ioError(`cannot flush ${quote(destination)}`, error)));
    const turn = merging.then(() => this.moveIn());
    merging = turn.catch(() => undefined);
    await turn;
    await this.close();
    const changed = folders.areas.filter(({ used }) => used).map(({ folder }) => folder);
    await flusher.finishMoves(changed, destination);
  }

  /** Removes the staging folders. Unless `commit` has succeeded, it also restores the destination. */
  async close(): Promise<void> {
    await runSteps(this.cleanup, () => this.job.control.yieldIfDue()).finally(this.cancelCleanup);
  }

  private timeOf({ mtime, nanos }: Metadata): FileTime | undefined {
    return mtime === undefined || this.options.touch ? undefined : { mtime, nanos };
  }

  private goOnAfter(error: unknown, lose: ((error: EstreamError) => void) | undefined): void {
    const refused = error instanceof Unplaceable;
    if (lose && error instanceof EstreamError && (refused || error.code !== "io")) lose(error);
    else if (refused) this.job.tolerate(error);
    else throw error;
  }

  private *makeHardLinks(lose: ((error: EstreamError) => void) | undefined): Steps {
    for (const { name, file } of this.hardLinks) {
      try {
        yield linkOrCopy(file, name, this.folders.placeFor(name).path, this.job.attributes);
      } catch (error) {
        yield this.goOnAfter(error, lose);
      }
    }
  }

  private *makeLinks(lose: ((error: EstreamError) => void) | undefined): Steps {
    for (const { name, target, metadata } of this.links) {
      const { path } = this.folders.placeFor(name);
      try {
        if (this.folders.all.has(name))
          throw unsafeName(name, "it is a symlink that other names lead through");
        createNew(name, path, (link) => fs.symlinkSync(target, link), ["EACCES"]);
      } catch (error) {
        yield this.goOnAfter(error, lose);
        continue;
      }
      const time = this.timeOf(metadata);
      if (!time) continue;
      const stamp = (): void =>
        this.job.attributes.attempt("times", name, () => setTime(path, time, false));
      yield onPath("set the time of", path, stamp, name);
    }
  }

  private async moveIn(): Promise<void> {
    const { merge, folders } = this;
    const pause = (): Promise<void> | undefined => this.job.control.checkpoint();
    for (const area of folders.areas) await runSteps(merge.plan(area), pause);
    for (const { from, to, replaced } of merge.moves) {
      if (replaced?.isFile() && this.modeless.has(from)) await this.keepMode(from, to, replaced);
    }
    for (const area of folders.areas) area.noteTime();
    if (this.options.existing === "replace") this.unlockFolders();
    await runSteps(merge.apply(), pause);
    this.committed = true;
    for (const { area } of merge.moves) area.used = true;
  }

  private async keepMode(staged: string, path: string, old: fs.BigIntStats): Promise<void> {
    const { attributes, control } = this.job;
    const fd = onPath("write", staged, (file) => fs.openSync(file, "r+"), path);
    try {
      const mode = await inheritAccess(fd, path, old, attributes);
      attributes.attempt("modes", path, () => fs.fchmodSync(fd, mode & 0o777));
    } catch (error) {
      throw cannotReplace(path, error);
    } finally {
      fs.closeSync(fd);
    }
    await control.checkpoint();
  }

  /** Makes existing read-only folders writable for the merge, if the archive lists them too. */
  private unlockFolders(): void {
    for (const folder of this.folders.all.values()) {
      const { presentMode, metadata } = folder;
      if (presentMode === undefined || presentMode & 0o200 || !metadata) continue;
      this.unlocked.push(folder);
      this.resetMode(folder, 0o200);
    }
  }

  private resetMode({ name, presentMode = 0 }: Folder, added: number): void {
    try {
      fs.chmodSync(fsPath(this.folders.pathOf(name)), (presentMode & 0o7777) | added);
    } catch {
      // It is someone else's folder, and moving a file into it will fail with the reason.
    }
  }

  private *cleanUp(): Steps {
    const { folders, job } = this;
    this.smallFiles.halt();
    try {
      if (!this.committed) yield* this.merge.undo();
    } finally {
      for (const folder of this.unlocked) this.resetMode(folder, 0);
    }
    for (const area of folders.areas.toReversed()) {
      try {
        yield* area.remove();
      } catch (error) {
        job.warn(ioError(`cannot remove ${quote(area.root)}`, error).message);
      }
    }
    if (this.committed) {
      // Folder modes and times come last: a read-only mode would block moves, and moves change times.
      for (const folder of [...folders.all.values()].reverse()) yield this.finishFolder(folder);
      return;
    }
    try {
      for (const folder of folders.createdParents) fs.rmdirSync(fsPath(folder));
    } catch {
      // Another process has put something there, so the folder is no longer ours to remove.
    }
  }

  private finishFolder({ name, metadata, presentMode, staged, madeWith }: Folder): void {
    const { existing, samePermissions } = this.options;
    const path = this.folders.pathOf(name);
    // Another unpack may have made this folder, and removed it on failing because it was still empty.
    if (presentMode !== undefined) attempt(() => fs.mkdirSync(fsPath(path), { recursive: true }));
    if (!metadata || (presentMode !== undefined && existing !== "replace")) return;
    const [{ mode }, time] = [metadata, this.timeOf(metadata)];
    const set = (kind: Attribute, call: (path: string | Buffer) => void): void => {
      try {
        call(fsPath(path));
      } catch (error) {
        // A shared folder may belong to someone else, and then its mode is theirs to keep.
        const theirs = presentMode !== undefined && systemCode(error) === "EPERM";
        if (!theirs) this.job.attributes.lose(kind, path, error);
      }
    };
    if (time) set("times", () => setTime(path, time));
    if (mode === undefined || process.platform === "win32") return;
    if (mode === madeWith && presentMode === undefined) return;
    set("modes", (folder) => {
      const now = fs.lstatSync(folder).mode & 0o7777;
      // We learn the umask only by creating a staging area. If this folder has none, the umask is
      // unknown, so the folder gets no permission that it lacks now.
      const allowed = samePermissions ? 0o1777 : staged ? ~staged.area.lostBits | 0o1700 : now;
      const wanted = (mode & allowed) | (now & SETGID);
      if (wanted !== now) fs.chmodSync(folder, wanted);
    });
  }
}
