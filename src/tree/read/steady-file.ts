// Tells whether a file changed while it was read, by comparing an fstat before with one after. Every
// write updates the ctime, which no program can reset. But two writes in one clock tick get the same
// ctime, and it is set before the bytes are copied. So a file that has just changed is not read until
// it has "settled", which means that its ctime is a little while ago.
import {
  type BigIntStats,
  closeSync,
  constants,
  fstatSync,
  lstatSync,
  openSync,
  statSync,
} from "node:fs";
import { quickDigest } from "../../codec/checksums.js";
import { attempt, EstreamError } from "../../errors.js";
import { type FileType, type Metadata, MODE_BITS } from "../../format/metadata.js";
import { release, takeBuffer } from "../../io/buffer-pool.js";
import type { JobControl } from "../../io/job-control.js";
import type { RunRanges } from "../../io/source.js";
import { FileSource } from "../../store/file/file-source.js";
import { encryptingRanges } from "../../store/file/ranges.js";
import { fsPath, onPath, sameFile } from "../../system/paths.js";
import { fileTime } from "../../system/times.js";
import { quote } from "../../text/messages.js";

/**
 * A file settles after this long. It exceeds one tick of the file system's clock: 10 ms on Linux, 16 on
 * Windows.
 */
const SETTLE_MS = 20;
/** Some file systems keep whole seconds, and FAT only even ones. */
const COARSE_SETTLE_MS = 2000 + SETTLE_MS;

/**
 * Returns the time, on the clock of `Date.now`, from which a file has settled and a read of it can be
 * trusted.
 */
export function settledAt(ctimeMs: number, blocks: number): number {
  const settle = ctimeMs % 1000 === 0 ? COARSE_SETTLE_MS : SETTLE_MS;
  // Files in /proc and /sys have no blocks, and get a new ctime on lookup. A ctime in the
  // future comes from a server's clock, and does not tell the file's age.
  return blocks === 0 || ctimeMs > Date.now() + SETTLE_MS ? 0 : ctimeMs + settle;
}

export function fileSettledAt({ ctimeNs, blocks }: BigIntStats): number {
  return settledAt(Number(ctimeNs) / 1e6, Number(blocks));
}

/**
 * Returns a word for what has happened to an open file since `before`, or undefined if nothing has.
 * "touched" means that only the ctime differs. That may be a new name, link or mode, or an edit with
 * the mtime put back, and only the content can tell which. native/system.c makes the same comparison.
 */
export function changeSince(before: BigIntStats, fd: number): string | undefined {
  const now = fstatSync(fd, { bigint: true });
  if (now.nlink === 0n && before.nlink > 0n) return "vanished";
  if (now.size !== before.size) return now.size > before.size ? "grew" : "shrank";
  if (now.mtimeNs !== before.mtimeNs) return "changed";
  return now.ctimeNs === before.ctimeNs ? undefined : "touched";
}

/**
 * Returns whether every one of `links` is a name of the open file that `stats` describes. Call this after
 * that fstat and before the last `changeSince`. If that finds no change, each name had the content that was read.
 */
export function areLinksTo(
  stats: BigIntStats,
  links: { path: string }[],
  dereference: boolean,
): boolean {
  const stat = dereference ? statSync : lstatSync;
  return links.every(({ path }) =>
    sameFile(
      stats,
      attempt(() => stat(fsPath(path), { bigint: true })),
    ),
  );
}

const MAX_SLEEP_MS = 25;

/** Sleeps in short steps, and throws between two of them if the job has been cancelled. */
export async function sleep(milliseconds: number, control: JobControl): Promise<void> {
  for (let left = milliseconds; left > 0; left -= MAX_SLEEP_MS) {
    control.check();
    await new Promise((resolve) => setTimeout(resolve, Math.ceil(Math.min(left, MAX_SLEEP_MS))));
  }
}

function changed(path: string, how: string): EstreamError {
  return new EstreamError("io", `${quote(path)} ${how} while it was being packed`, {
    hint: "stop what writes to it, leave it out with --exclude, or pack it as a stream: - < FILE",
  });
}

/**
 * Returns the flags for opening a file. If a symlink or FIFO has replaced it since the walk, they stop
 * the open from following the link or hanging.
 */
export function readingFlags(dereference: boolean): number {
  return constants.O_RDONLY | constants.O_NONBLOCK | (dereference ? 0 : constants.O_NOFOLLOW);
}

/**
 * Returns a descriptor and its stats. Throws an `io` error if the path cannot be opened or is not a
 * regular file.
 */
export function openRegularFile(path: string, dereference: boolean): [number, BigIntStats] {
  const fd = onPath("read", path, (file) => openSync(file, readingFlags(dereference)));
  const stats = fstatSync(fd, { bigint: true });
  if (stats.isFile()) return [fd, stats];
  closeSync(fd);
  throw changed(path, "was replaced");
}

/** Reads a file that must stay as it was when it was opened. */
export class SteadyFileSource extends FileSource {
  private left: number;
  private ended = false;
  /** The length and digest of each read. If only the ctime changes, a second pass checks these. */
  private readonly pieces: number[] = [];
  /** Only the ctime has changed, so the content must be read a second time. */
  private wasTouched = false;
  /** The milliseconds to wait before the first read, if positive. */
  private delay: number;
  /**
   * The byte that followed the last range, if threads encrypted ranges of this file. The next `read`
   * clears it.
   */
  private nextByte: number | undefined;

  /**
   * `onFault` is told if the file changes or a read fails. Unless it throws, the content ends with what
   * has been read.
   */
  constructor(
    fd: number,
    private readonly path: string,
    control: JobControl,
    private readonly stats: BigIntStats,
    private readonly onFault: (fault: unknown) => void,
  ) {
    super(fd, () => quote(path), control);
    this.left = Number(stats.size);
    this.delay = fileSettledAt(stats) - Date.now();
  }

  override async read(into: Buffer): Promise<number> {
    const { nextByte } = this;
    this.nextByte = undefined;
    const read = await this.readChecked(into);
    if (read > 0 || nextByte === undefined) return read;
    // The file failed right after the ranges, whose fragments are not marked as final. The final
    // fragment may not be empty, so it gets the one byte that is known to follow.
    into[0] = nextByte;
    return 1;
  }

  /**
   * Returns a function with which several threads encrypt the start of this file, if that is possible.
   * The last bytes are always left to `read`, which then checks that the whole file stayed unchanged.
   */
  encryptingRanges(): RunRanges | undefined {
    const { fd, control } = this;
    const onBatch = (length: number, digest: number, nextByte: number): void => {
      this.nextByte = nextByte;
      this.pieces.push(length, digest);
      this.left -= length;
      this.position = (this.position ?? 0) + length;
      control.bytesRead += length;
    };
    const ranges = encryptingRanges({ fd, position: 0, length: this.left, control, onBatch });
    if (!ranges) return undefined;
    return async (plan) => {
      await this.settle();
      return ranges(plan);
    };
  }

  private async settle(): Promise<void> {
    await sleep(this.delay, this.control);
    this.delay = 0;
  }

  private async readChecked(into: Buffer): Promise<number> {
    if (this.ended) return 0;
    await this.settle();
    try {
      return await (this.wasTouched ? this.readAgain() : this.readOn(into));
    } catch (error) {
      this.control.check();
      this.fault(error);
      return 0;
    }
  }

  private async readOn(into: Buffer): Promise<number> {
    const count = await super.read(into);
    if (this.left === Infinity) return count;
    if (count > 0) this.pieces.push(count, quickDigest(into.subarray(0, count)));
    const misfit = count > this.left || (count === 0 && this.left > 0);
    // A short read that reaches the expected size counts as the end, which saves a system call.
    const atEnd = count === this.left && count < into.length;
    if (!misfit && !atEnd) {
      this.left -= count;
      return count;
    }
    const change = changeSince(this.stats, this.fd);
    // A file in /proc or /sys has no blocks, and its size says nothing about how much can be read from
    // it.
    if (misfit && !change && this.stats.blocks === 0n) {
      this.left = Infinity;
      return count;
    }
    const how = misfit ? (count === 0 ? "shrank" : "grew") : change;
    if (how === "touched") {
      this.wasTouched = true;
      return count || this.readAgain();
    }
    if (how) this.fault(changed(this.path, how));
    this.ended = true;
    return Math.min(count, this.left);
  }

  private async readAgain(): Promise<number> {
    const { pieces, control } = this;
    const buffer = takeBuffer();
    for (let at = 0, position = 0; at < pieces.length; position += pieces[at], at += 2) {
      await control.checkpoint();
      const read = this.readNow(position, buffer.subarray(0, pieces[at]));
      if (quickDigest(buffer.subarray(0, read)) !== pieces[at + 1])
        throw changed(this.path, "changed");
    }
    release(buffer);
    this.ended = true;
    return 0;
  }

  private fault(error: unknown): void {
    if (this.ended || this.closed) throw error;
    this.ended = true;
    this.onFault(error);
  }
}

/** Windows has only a read-only flag, which Node shows as 0444 or 0666 and which a folder ignores. */
function fromWindowsMode(type: FileType, mode: number): number {
  return { file: mode & 0o644, directory: 0o755, symlink: 0o777 }[type];
}

/** Returns the metadata that an archive stores for a file, folder or symlink with these stats. */
export function metadataOf(type: FileType, stats: BigIntStats): Metadata {
  const mode = Number(stats.mode) & MODE_BITS;
  const size = type === "file" ? Number(stats.size) : undefined;
  return {
    type,
    mode: process.platform === "win32" ? fromWindowsMode(type, mode) : mode,
    ...fileTime(stats.mtimeNs),
    size,
  };
}
