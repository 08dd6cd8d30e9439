// Copies a file's owner, group and ACL to the file that replaces it.
import fs, { type BigIntStats } from "node:fs";
import { nativeKernel } from "../native.js";
import { fsPath } from "./paths.js";
import { runSystemTool } from "./process/system-tool.js";
import type { LostAttributes } from "./lost-attributes.js";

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
    const words = ["--attributes-only", "--preserve=mode", "/proc/self/fd/3", "/proc/self/fd/4"];
    const tool = await runSystemTool("cp", words, [old, fd]);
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
