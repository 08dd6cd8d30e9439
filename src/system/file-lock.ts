// Locks a file against other estream processes. It uses only locks that the operating system
// releases when their process dies, so a lock can never be left stale.
import { createHash } from "node:crypto";
import fs from "node:fs";
import { systemCode } from "../errors.js";
import { nativeKernel } from "../kernel.js";
import { loadNet } from "../runtime.js";
import { textToBytes } from "../text/bytes.js";
import { fsPath, onPath, sameFile, statIfVisible } from "./paths.js";
import { runSystemTool } from "./system-tool.js";

const RETRY_MS = 50;
const LINUX_EWOULDBLOCK = 11;
/** On macOS and the BSDs, this flag makes `open` take an exclusive flock on the file. */
const O_EXLOCK = 0x20;

interface FileLock {
  /**
   * The file descriptor that holds the lock, if it is that kind of lock. Read the file through this
   * descriptor, because on SMB no other descriptor can read a locked file.
   */
  fd?: number;
  release(): void;
}

type Attempt = FileLock | "busy" | "unsupported";

/** Tries to lock `fd` without waiting, through our native code or else the flock program. */
async function flock(fd: number): Promise<"held" | "busy" | "unsupported"> {
  const result = nativeKernel()?.tryLock?.(fd);
  if (result === 0) return "held";
  if (result !== undefined) return result === -LINUX_EWOULDBLOCK ? "busy" : "unsupported";
  const tool = await runSystemTool("flock", ["-n", "3"], [fd]);
  if (tool?.status === 0) return "held";
  return tool?.status === 1 && tool.stderr === "" ? "busy" : "unsupported";
}

async function lockDescriptor(path: string, access: number): Promise<Attempt> {
  if (process.platform === "win32") return "unsupported";
  const lockedByOpen = process.platform === "darwin" || process.platform.endsWith("bsd");
  let fd: number;
  try {
    fd = fs.openSync(
      fsPath(path),
      access | fs.constants.O_NONBLOCK | (lockedByOpen ? O_EXLOCK : 0),
    );
  } catch (error) {
    return systemCode(error) === "EAGAIN" ? "busy" : "unsupported";
  }
  const state = lockedByOpen ? "held" : await flock(fd);
  // The previous holder of the lock may have replaced the file since we opened it. Our lock would
  // then be on the old file, so that case counts as busy and is tried again.
  const current = sameFile(fs.fstatSync(fd, { bigint: true }), statIfVisible(path));
  if (state === "held" && current) return { fd, release: () => fs.closeSync(fd) };
  fs.closeSync(fd);
  return state === "held" ? "busy" : state;
}

/**
 * Takes a lock by listening on a named pipe (Windows) or abstract socket (Linux) whose name is
 * derived from `path`. Only one process can listen on a name at a time.
 */
function lockName(path: string): Attempt | Promise<Attempt> {
  const prefix = { win32: "\\\\.\\pipe\\", linux: "\0" }[process.platform as string];
  if (prefix === undefined) return "unsupported";
  const real = onPath("read", path, (file) => fs.realpathSync.native(file, "latin1"));
  const name = createHash("sha256").update(textToBytes(real)).digest("hex");
  return new Promise((resolve) => {
    const server = loadNet().createServer((socket) => socket.destroy());
    server.on("error", (error) =>
      resolve(systemCode(error) === "EADDRINUSE" ? "busy" : "unsupported"),
    );
    server.listen(`${prefix}estream-${name}`, () =>
      resolve({ release: () => void server.close() }),
    );
  });
}

/**
 * Locks `path`, waiting for as long as another process holds the lock. It calls `onWait` once,
 * after about a second of waiting. Returns undefined if the system offers no way to lock the file.
 */
export async function lockFile(path: string, onWait: () => void): Promise<FileLock | undefined> {
  for (let tries = 0; ; tries++) {
    let attempt = await lockDescriptor(path, fs.constants.O_RDONLY);
    // NFS can lock only a file that is open for writing. That is our second choice, because opening
    // for writing can make an overlay file system copy the file, or trigger programs that watch it.
    if (attempt === "unsupported") attempt = await lockDescriptor(path, fs.constants.O_RDWR);
    if (attempt === "unsupported") attempt = await lockName(path);
    if (attempt !== "busy") return attempt === "unsupported" ? undefined : attempt;
    if (tries === 1000 / RETRY_MS) onWait();
    await new Promise((resolve) => setTimeout(resolve, RETRY_MS));
  }
}
