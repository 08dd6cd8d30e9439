import fs, { type BigIntStats } from "node:fs";
import { ioError, systemCode } from "../errors.js";
import { nativeKernel } from "../kernel.js";
import { quote } from "../text/messages.js";
import { fsPath } from "./paths.js";
import { runSystemTool } from "./system-tool.js";

/** The error codes with which a file system refuses a call, or a value that it cannot store. */
const NOT_SUPPORTED = ["ENOTSUP", "EOPNOTSUPP", "ENOSYS", "EINVAL"];
const NOT_TAKEN = [...NOT_SUPPORTED, "EPERM", "EACCES", "EOVERFLOW", "ERR_OUT_OF_RANGE"];

export type Attribute = "modes" | "times" | "ACLs" | "flushes";

/** Collects the attributes that a file system refuses into one warning, so that the data is kept. */
export class LostAttributes {
  private readonly lost = new Set<Attribute>();
  private first: string | undefined;

  /** Throws a real failure, such as EIO, and notes any other. */
  refused(kind: Attribute, path: string, error: unknown): void {
    const excuses = kind === "flushes" ? NOT_SUPPORTED : NOT_TAKEN;
    if (!excuses.includes(systemCode(error) ?? "")) throw error;
    this.lose(kind, path, error);
  }

  attempt(kind: Attribute, path: string, call: () => void): void {
    try {
      call();
    } catch (error) {
      this.refused(kind, path, error);
    }
  }

  lose(kind: Attribute, path: string, reason: unknown): void {
    this.lost.add(kind);
    this.first ??= ioError(quote(path), reason).message;
  }

  get warning(): string | undefined {
    const kinds = [...this.lost].join(" or ");
    return (
      this.first && `the data is kept, but the file system did not take ${kinds} (${this.first})`
    );
  }
}

// Copies a file's owner, group and ACL to the file that replaces it.

/** Sets the group and then the owner. Returns the error if either is refused. */
export function inheritOwner(fd: number, { uid, gid }: Pick<BigIntStats, "uid" | "gid">): unknown {
  const own = fs.fstatSync(fd, { bigint: true });
  try {
    if (own.gid !== gid) fs.fchownSync(fd, -1, Number(gid));
    if (own.uid !== uid) fs.fchownSync(fd, Number(uid), -1);
    return undefined;
  } catch (error) {
    return error;
  }
}

/**
 * Under an ACL a mode's group bits are its mask, so the mode alone would give the group all that any
 * named user had. Returns false if `path` may have an ACL that `fd` did not get.
 */
async function inheritAcl(fd: number, path: string): Promise<boolean> {
  if (process.platform !== "linux") return true;
  let old: number | undefined;
  try {
    old = fs.openSync(fsPath(path), fs.constants.O_NONBLOCK);
    const result = nativeKernel()?.copyAcl?.(old, fd);
    if (result !== undefined) return result === 0;
    const args = ["--attributes-only", "--preserve=mode", "/proc/self/fd/3", "/proc/self/fd/4"];
    const tool = await runSystemTool("cp", args, [old, fd]);
    // Where there is no GNU cp, nothing here can even see an ACL.
    return !tool?.stderr.includes("preserving permissions");
  } catch {
    return false;
  } finally {
    if (old !== undefined) fs.closeSync(old);
  }
}

/** Copies the ACL and group from `path` to `fd`. Returns a mode that gives nobody new access. */
export async function inheritAccess(
  fd: number,
  path: string,
  old: BigIntStats,
  attributes: LostAttributes,
): Promise<number> {
  const mode = Number(old.mode) & 0o7777;
  const aclKept = await inheritAcl(fd, path);
  if (!aclKept) attributes.lose("ACLs", path, "it cannot be copied");
  const own = fs.fstatSync(fd, { bigint: true });
  const groupKept = inheritOwner(fd, { uid: own.uid, gid: old.gid }) === undefined;
  // Otherwise the group's bits were meant for other people, so it gets no more than everyone has.
  return aclKept && groupKept ? mode : mode & (~0o070 | (mode << 3));
}
