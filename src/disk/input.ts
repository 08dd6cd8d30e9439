import fs, { type BigIntStats } from "node:fs";
import { EstreamError, ioError } from "../errors.js";
import { IterableSource } from "../io/iterable-source.js";
import { Pace, paced } from "../io/pace.js";
import { type ClosableSource, readUpTo } from "../io/source.js";
import { quote } from "../text/escape.js";
import { FileSource, SeekingFileSource } from "./file-source.js";
import { descriptorNamed, fsPath, statIfVisible } from "./paths.js";
import { PipeSource } from "./pipe-source.js";
import { isTerminal } from "./terminal.js";
import { isWindowsNull, WINDOWS_NULL } from "./windows-names.js";

export const STDIN = "-";

export interface OpenInput {
  source: ClosableSource;
  stats: BigIntStats;
  fd: number;
}

let stdinUse: string | undefined;

export function isStdin(path: string): boolean {
  return path === STDIN || descriptorNamed(path) === 0;
}

function claimStdin(use: string): number {
  if (stdinUse !== undefined) {
    throw new EstreamError("usage", `stdin cannot carry both ${stdinUse} and ${use}`, {
      hint: "give one of them as a file, or as <(COMMAND)",
    });
  }
  stdinUse = use;
  return 0;
}

async function openToRead(path: string): Promise<number> {
  if (isWindowsNull(path)) return fs.openSync(WINDOWS_NULL, "r");
  const stats = statIfVisible(path);
  // A socket cannot be opened again by name.
  const inherited = stats?.isSocket() ? descriptorNamed(path) : undefined;
  if (!stats?.isFIFO()) return inherited ?? fs.openSync(fsPath(path), "r");
  // Opening a FIFO waits for its other end. Linux lets the first read wait instead, which can be stopped.
  const flags = process.platform === "linux" ? fs.constants.O_NONBLOCK : fs.constants.O_RDONLY;
  return new Promise((resolve, reject) =>
    fs.open(fsPath(path), flags, (error, fd) => (error ? reject(error) : resolve(fd))),
  );
}

function sourceFor(fd: number, stats: BigIntStats, label: string, pace: Pace): ClosableSource {
  if (isPipe(stats)) return paced(new PipeSource(fd, label), pace);
  if (isTerminal(fd)) {
    const typed = fd === 0 ? process.stdin : fs.createReadStream("", { fd });
    return paced(new IterableSource(typed, label), pace);
  }
  // Whoever handed us stdin may have read some of it already.
  if (fd === 0 || !stats.isFile()) return new FileSource(fd, () => label, pace);
  return new SeekingFileSource(fd, () => label, pace, Number(stats.size));
}

export function isPipe(stats: BigIntStats): boolean {
  return stats.isFIFO() || stats.isSocket();
}

/** Opens a file, pipe, device or stdin. `use` names what it carries, as in "the archive". */
export async function openInput(path: string, use: string, pace: Pace): Promise<OpenInput> {
  const label = path === STDIN ? "stdin" : quote(path);
  try {
    const fd = isStdin(path) ? claimStdin(use) : await openToRead(path);
    const stats = fs.fstatSync(fd, { bigint: true });
    if (stats.isDirectory()) {
      fs.closeSync(fd);
      throw new Error("it is a folder");
    }
    return { source: sourceFor(fd, stats, label, pace), stats, fd };
  } catch (error) {
    throw ioError(`cannot read ${label}`, error);
  }
}

/** The start of an input, up to `limit` bytes. */
export async function readInput(
  path: string,
  use: string,
  limit: number,
): Promise<{ bytes: Buffer; stats: BigIntStats }> {
  const { source, stats } = await openInput(path, use, new Pace());
  try {
    return { bytes: await readUpTo(source, limit), stats };
  } finally {
    source.close();
  }
}
