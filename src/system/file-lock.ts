// Locks that the system lets go of when their process dies, so that none is ever stale.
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
/** On macOS and the BSDs, `open` takes a flock with this flag. */
const O_EXLOCK = 0x20;

interface FileLock {
  /** The descriptor that holds it, if one does. On SMB, no other can read the file meanwhile. */
  fd?: number;
  release(): void;
}

type Attempt = FileLock | "busy" | "unsupported";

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
  // Whoever held the lock may have put another file in this one's place.
  const current = sameFile(fs.fstatSync(fd, { bigint: true }), statIfVisible(path));
  if (state === "held" && current) return { fd, release: () => fs.closeSync(fd) };
  fs.closeSync(fd);
  return state === "held" ? "busy" : state;
}

/** Locks by listening on a named pipe or abstract socket, which only one process can do at a time. */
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

/** Waits until no other estream has `path` locked. Undefined where the system has no such lock. */
export async function lockFile(path: string, onWait: () => void): Promise<FileLock | undefined> {
  for (let tries = 0; ; tries++) {
    let attempt = await lockDescriptor(path, fs.constants.O_RDONLY);
    // NFS locks only files open for writing. We try that second, as it can copy a file or wake watchers.
    if (attempt === "unsupported") attempt = await lockDescriptor(path, fs.constants.O_RDWR);
    if (attempt === "unsupported") attempt = await lockName(path);
    if (attempt !== "busy") return attempt === "unsupported" ? undefined : attempt;
    if (tries === 1000 / RETRY_MS) onWait();
    await new Promise((resolve) => setTimeout(resolve, RETRY_MS));
  }
}
