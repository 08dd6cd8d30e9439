import fs, { type BigIntStats } from "node:fs";
import { EstreamError, ioError } from "../errors.js";
import { IterableSource } from "../io/iterable-source.js";
import { type ClosableSource, readUpTo } from "../io/source.js";
import { quote } from "../text/escape.js";
import { FileSource, type Meter, SeekingFileSource } from "./file-source.js";
import { descriptorNamed, fsPath, statIfVisible } from "./paths.js";
import { PipeSource } from "./pipe-source.js";
import { isTerminal } from "./terminal.js";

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

/** Opening a FIFO waits for its other end, and signals must be heard meanwhile. */
export async function openPath(path: string, flags: string | number): Promise<number> {
  const stats = statIfVisible(path);
  // A socket cannot be opened again by name.
  const inherited = stats?.isSocket() ? descriptorNamed(path) : undefined;
  if (!stats?.isFIFO()) return inherited ?? fs.openSync(fsPath(path), flags);
  return new Promise((resolve, reject) =>
    fs.open(fsPath(path), flags, (error, fd) => (error ? reject(error) : resolve(fd))),
  );
}

function sourceFor(fd: number, stats: BigIntStats, label: string, meter: Meter): ClosableSource {
  if (stats.isFIFO() || stats.isSocket()) return new PipeSource(fd, label, meter);
  if (isTerminal(fd)) {
    return new IterableSource(fd === 0 ? process.stdin : fs.createReadStream("", { fd }), label);
  }
  // Whoever handed us stdin may have read some of it already.
  if (fd === 0 || !stats.isFile()) return new FileSource(fd, () => label, meter);
  return new SeekingFileSource(fd, () => label, meter, Number(stats.size));
}

/** Opens a file, pipe, device or stdin. `use` names what it carries, as in "the archive". */
export async function openInput(path: string, use: string, meter: Meter): Promise<OpenInput> {
  const label = path === STDIN ? "stdin" : quote(path);
  try {
    const fd = isStdin(path) ? claimStdin(use) : await openPath(path, "r");
    const stats = fs.fstatSync(fd, { bigint: true });
    if (stats.isDirectory()) {
      fs.closeSync(fd);
      throw new Error("it is a folder");
    }
    return { source: sourceFor(fd, stats, label, meter), stats, fd };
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
  const { source, stats } = await openInput(path, use, { bytes: 0 });
  try {
    return { bytes: await readUpTo(source, limit), stats };
  } finally {
    source.close();
  }
}
