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

/** Where writing to `path` would land, even through a link that dangles. */
export function followLinks(path: string): string {
  let current = path;
  for (let hop = 0; hop < MAX_LINK_HOPS; hop++) {
    if (!fs.lstatSync(fsPath(current), { throwIfNoEntry: false })?.isSymbolicLink()) return current;
    const target = bytesToText(fs.readlinkSync(fsPath(current), "buffer"));
    current = isAbsolute(target) ? target : childPath(dirname(current), target);
  }
  throw new Error("too many symbolic links encountered");
}

/** A short hash of a file's name, which keeps its temporary name within the length limit. */
function nameTag(path: string): string {
  return createHash("sha256")
    .update(textToBytes(basename(path)))
    .digest("hex")
    .slice(0, 12);
}

/** The failure to put a file at `path`. */
export function cannotReplace(path: string, cause: unknown): EstreamError {
  const error = ioError(`cannot write ${quote(path)}`, cause);
  if (systemCode(error) !== "EBUSY" || process.platform === "win32") return error;
  return reword(error, `${error.message}: it is a mount point, which no rename can replace`, {
    hint: "mount its folder instead; or write through it with > FILE, which is not atomic",
  });
}

/** A file that appears whole or not at all. Until then, only its owner can read it. */
export class AtomicFile {
  readonly fd: number;
  readonly id: FileId;
  private readonly target: string;
  private readonly temporary: string;
  private readonly cancelCleanup: () => void;
  private mode: number;
  private open = true;

  /** With no `mode`, it gets that of any new file in its folder. */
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
      // This is safe to pass over: the file already has the permissions that it will end with.
      attributes.lose("modes", path, error);
    }
  }

  /** Copies the owner and ACL of the file that it replaces. Returns an error if the owner is lost. */
  async inherit(old: BigIntStats): Promise<EstreamError | undefined> {
    this.mode &= await inheritAccess(this.fd, this.target, old, this.attributes);
    const refusal = inheritOwner(this.fd, old);
    return refusal ? ioError(`cannot keep the owner of ${quote(this.path)}`, refusal) : undefined;
  }

  /** With `exclusive`, an existing file is an error. `lastCheck` may still call the rename off. */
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

  discard(): void {
    this.close();
    removeIfThere(this.temporary);
    this.cancelCleanup();
  }

  private claimName(): void {
    const [from, to] = [fsPath(this.temporary), fsPath(this.target)];
    try {
      fs.linkSync(from, to);
    } catch (error) {
      if (systemCode(error) === "EEXIST" || fs.existsSync(to)) {
        throw new EstreamError("exists", `${quote(this.path)} already exists`);
      }
      // Not every file system has hard links.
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
    // It was renamed into place, or never made.
  }
}

function isRunning(pid: number): boolean {
  try {
    return pid !== process.pid && process.kill(pid, 0);
  } catch (error) {
    return systemCode(error) !== "ESRCH";
  }
}

/** Removes the temporary files that a killed process left. Each folder is listed only once. */
export class LeftoverSweeper {
  private readonly byFolder = new Map<string, RegExpExecArray[]>();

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
      // A folder may be writable without being listable.
      return [];
    }
  }
}
