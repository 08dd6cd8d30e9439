// Copies a file's owner, group and ACL to the file that replaces it, and keeps track of the
// attributes that a file system refuses to store.
import fs, { type BigIntStats } from "node:fs";
import { ioError, systemCode } from "../errors.js";
import { nativeKernel } from "../kernel.js";
import { quote } from "../text/messages.js";
import { fsPath } from "./paths.js";
import { runSystemTool } from "./system-tool.js";

/** The error codes with which a file system says that it does not support a call. */
const NOT_SUPPORTED = ["ENOTSUP", "EOPNOTSUPP", "ENOSYS", "EINVAL"];
/**
 * The error codes with which a file system refuses an attribute: the call is unsupported or not
 * permitted, or the value is out of its range.
 */
const REFUSED = [...NOT_SUPPORTED, "EPERM", "EACCES", "EOVERFLOW", "ERR_OUT_OF_RANGE"];

export type Attribute = "modes" | "times" | "ACLs" | "flushes";

/**
 * Collects the attributes that a file system refuses, such as modes or times, into one warning. The
 * job goes on, because the data matters more than its attributes.
 */
export class LostAttributes {
  private readonly lost = new Set<Attribute>();
  private first: string | undefined;

  /**
   * Records `error` if it means that the file system refuses this attribute. Throws any other
   * error, such as EIO.
   */
  refused(kind: Attribute, path: string, error: unknown): void {
    const toleratedCodes = kind === "flushes" ? NOT_SUPPORTED : REFUSED;
    if (!toleratedCodes.includes(systemCode(error) ?? "")) throw error;
    this.lose(kind, path, error);
  }

  /** Runs `call`, which sets an attribute, and passes any error to `refused`. */
  attempt(kind: Attribute, path: string, call: () => void): void {
    try {
      call();
    } catch (error) {
      this.refused(kind, path, error);
    }
  }

  /** Records that an attribute of `path` was lost, whatever the reason. */
  lose(kind: Attribute, path: string, reason: unknown): void {
    this.lost.add(kind);
    this.first ??= ioError(quote(path), reason).message;
  }

  get warning(): string | undefined {
    const kinds = [...this.lost].join(" or ");
    return this.first && `the data is kept, but the file system refused ${kinds} (${this.first})`;
  }
}

// Copies a file's owner, group and ACL to the file that replaces it.

/**
 * Sets the group and then the owner of `fd`. Returns the error if either change fails, and
 * otherwise undefined.
 */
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
 * Copies the ACL of `path` to `fd`, on Linux. Returns false if `path` may have an ACL that was not
 * copied. Copying the mode alone is unsafe: on a file with an ACL, the mode's group bits are the
 * ACL's mask, so the group would gain rights that were meant only for named users.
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
    // Only a reported failure to copy permissions counts. Without GNU cp we cannot even tell
    // whether there is an ACL, so we assume that there is none.
    return !tool?.stderr.includes("preserving permissions");
  } catch {
    return false;
  } finally {
    if (old !== undefined) fs.closeSync(old);
  }
}

/**
 * Copies the ACL and group of `path` to `fd`, and returns the mode for the new file. That is the
 * old mode, reduced if needed so that nobody gains access.
 */
export async function inheritAccess(
  fd: number,
  path: string,
  old: BigIntStats,
  attributes: LostAttributes,
): Promise<number> {
  const mode = Number(old.mode) & 0o7777;
  const aclKept = await inheritAcl(fd, path);
  if (!aclKept) attributes.lose("ACLs", path, "the ACL cannot be copied");
  const own = fs.fstatSync(fd, { bigint: true });
  const groupKept = inheritOwner(fd, { uid: own.uid, gid: old.gid }) === undefined;
  // If the ACL or the group was lost, the group bits would apply to different people. They are then
  // limited to the rights that all other users have.
  return aclKept && groupKept ? mode : mode & (~0o070 | (mode << 3));
}
