// Writes a file atomically: the data goes to a temporary file in the same folder, which is renamed
// into place once it is complete. Also removes the temporary files of killed processes.
import { createHash, randomBytes } from "node:crypto";
import fs, { type BigIntStats } from "node:fs";
import { basename, dirname, isAbsolute } from "node:path";
import { EstreamError, ioError, reword, systemCode } from "../../errors.js";
import { inheritAccess, inheritOwner, type LostAttributes } from "../../system/attributes.js";
import { onInterrupt } from "../../system/cleanup.js";
import { flushFile, flushFolder } from "../../system/flush.js";
import { childPath, type FileId, fsPath, onPath, readFolder } from "../../system/paths.js";
import { bytesToText, textToBytes } from "../../text/bytes.js";
import { quote } from "../../text/messages.js";

const MAX_LINK_HOPS = 40;
const TEMPORARY = /^\.estream-([0-9a-f]{12})-(\d+)-[0-9a-f]{8}\.tmp$/;

/**
 * Follows the symlinks at `path`, and returns the path of the file that a write would change or
 * create. That file need not exist.
 */
export function followLinks(path: string): string {
  let current = path;
  for (let hop = 0; hop < MAX_LINK_HOPS; hop++) {
    if (!fs.lstatSync(fsPath(current), { throwIfNoEntry: false })?.isSymbolicLink()) return current;
    const target = bytesToText(fs.readlinkSync(fsPath(current), "buffer"));
    current = isAbsolute(target) ? target : childPath(dirname(current), target);
  }
  throw new Error("too many symbolic links encountered");
}

/**
 * Returns a short hash of a file's name. The temporary file's name includes this hash and not the
 * name itself, so that it cannot exceed the file system's length limit.
 */
function nameTag(path: string): string {
  return createHash("sha256")
    .update(textToBytes(basename(path)))
    .digest("hex")
    .slice(0, 12);
}

/**
 * Returns the error for a failure to create or replace the file at `path`. It adds a hint if `path`
 * is a mount point.
 */
export function cannotReplace(path: string, cause: unknown): EstreamError {
  const error = ioError(`cannot write ${quote(path)}`, cause);
  if (systemCode(error) !== "EBUSY" || process.platform === "win32") return error;
  return reword(error, `${error.message}: it is a mount point, which cannot be replaced`, {
    hint: "mount its folder instead, or write into the file with > FILE, which is not atomic",
  });
}

/**
 * A new file that appears at its path complete or not at all. Write to `fd`, and then call `commit`
 * or `discard`. Until `commit`, only the owner can read the data.
 */
export class AtomicFile {
  readonly fd: number;
  readonly id: FileId;
  private readonly target: string;
  private readonly temporary: string;
  private readonly cancelCleanup: () => void;
  private mode: number;
  private open = true;

  /**
   * Creates the temporary file. Without `mode`, the finished file gets the same permissions as any
   * new file in its folder.
   */
  constructor(
    private readonly path: string,
    private readonly attributes: LostAttributes,
    mode?: number,
  ) {
    this.target = onPath("write", path, () => followLinks(path));
    const name = `.estream-${nameTag(this.target)}-${process.pid}-${randomBytes(4).toString("hex")}.tmp`;
    this.temporary = childPath(dirname(this.target), name);
    this.cancelCleanup = onInterrupt(() => removeIfThere(this.temporary));
    try {
      this.fd = fs.openSync(fsPath(this.temporary), "wx", mode === undefined ? 0o666 : 0o600);
    } catch (error) {
      this.cancelCleanup();
      throw cannotReplace(path, error);
    }
    const stats = fs.fstatSync(this.fd, { bigint: true });
    this.id = stats;
    this.mode = mode ?? Number(stats.mode) & 0o777;
    try {
      if (mode === undefined) fs.fchmodSync(this.fd, 0o600);
    } catch (error) {
      // It is safe to go on, because the file's permissions are no wider than those that it will
      // have in the end.
      attributes.lose("modes", path, error);
    }
  }

  /**
   * Copies the owner, group and ACL of the file that is being replaced, whose stats are `old`.
   * Returns, and does not throw, an error if the owner or group cannot be kept.
   */
  async inherit(old: BigIntStats): Promise<EstreamError | undefined> {
    this.mode &= await inheritAccess(this.fd, this.target, old, this.attributes);
    const refusal = inheritOwner(this.fd, old);
    return refusal ? ioError(`cannot keep the owner of ${quote(this.path)}`, refusal) : undefined;
  }

  /**
   * Flushes the file and renames it into place. If `exclusive` is true, it throws if a file is
   * already there. `lastCheck` runs just before the rename, and can prevent it by throwing.
   */
  async commit({ exclusive = false, lastCheck = (): void => undefined } = {}): Promise<void> {
    const { fd, path, attributes, mode } = this;
    try {
      if ((fs.fstatSync(fd).mode & 0o7777) !== mode) {
        attributes.attempt("modes", path, () => fs.fchmodSync(fd, mode));
      }
      await flushFile(fd, path, attributes);
      this.close();
      lastCheck();
      if (exclusive) this.claimName();
      else fs.renameSync(fsPath(this.temporary), fsPath(this.target));
    } catch (error) {
      throw cannotReplace(path, error);
    } finally {
      this.discard();
    }
    await flushFolder(dirname(this.target), attributes);
  }

  /** Closes and deletes the temporary file. After a successful `commit`, this changes nothing. */
  discard(): void {
    this.close();
    removeIfThere(this.temporary);
    this.cancelCleanup();
  }

  /**
   * Gives the file its final name, or throws if that name is taken. It uses a hard link, because
   * linking fails on an existing name where a rename would replace the file.
   */
  private claimName(): void {
    const [from, to] = [fsPath(this.temporary), fsPath(this.target)];
    try {
      fs.linkSync(from, to);
    } catch (error) {
      if (systemCode(error) === "EEXIST" || fs.existsSync(to)) {
        throw new EstreamError("exists", `${quote(this.path)} already exists`);
      }
      // Some file systems have no hard links, so a rename is the fallback.
      fs.renameSync(from, to);
    }
  }

  private close(): void {
    if (!this.open) return;
    this.open = false;
    fs.closeSync(this.fd);
  }
}

function removeIfThere(path: string): void {
  try {
    fs.unlinkSync(fsPath(path));
  } catch {
    // The file is usually missing because it was renamed into place, or was never created.
  }
}

function isRunning(pid: number): boolean {
  try {
    return pid !== process.pid && process.kill(pid, 0);
  } catch (error) {
    return systemCode(error) !== "ESRCH";
  }
}

/**
 * Removes the temporary files that killed processes left behind. It lists each folder only once,
 * however many files in it are swept.
 */
export class LeftoverSweeper {
  private readonly byFolder = new Map<string, RegExpExecArray[]>();

  /** Removes the temporary files for `path` whose process is not running any more. */
  sweep(path: string): void {
    const target = onPath("read", path, () => followLinks(path));
    const folder = dirname(target);
    const leftovers = this.byFolder.get(folder) ?? this.list(folder);
    this.byFolder.set(folder, leftovers);
    for (const [name, tag, pid] of leftovers) {
      if (tag === nameTag(target) && !isRunning(Number(pid)))
        removeIfThere(childPath(folder, name));
    }
  }

  private list(folder: string): RegExpExecArray[] {
    try {
      const matches = readFolder(fsPath(folder)).map((entry) => TEMPORARY.exec(entry.name));
      return matches.filter((match) => match !== null);
    } catch {
      // A folder may allow writing but not listing, so this is not an error.
      return [];
    }
  }
}
