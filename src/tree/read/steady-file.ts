import { type BigIntStats, closeSync, constants, fstatSync, openSync } from "node:fs";
import { FileSource } from "../../disk/file-source.js";
import { onPath } from "../../disk/paths.js";
import { EstreamError } from "../../errors.js";
import type { Pace } from "../../io/pace.js";
import { release, takeSlab } from "../../io/pool.js";
import { END, WAIT } from "../../io/source.js";
import { sums } from "../../sums/sums.js";
import { quote } from "../../text/escape.js";

export function changed(path: string, how: string): EstreamError {
  return new EstreamError("io", `${quote(path)} ${how} while it was being packed`, {
    hint: "stop what writes to it, leave it out with --exclude, or pack it as a stream: - < FILE",
  });
}

/** These matter if a link or a FIFO has taken the file's place since it was listed. */
export function readingFlags(dereference: boolean): number {
  return constants.O_RDONLY | constants.O_NONBLOCK | (dereference ? 0 : constants.O_NOFOLLOW);
}

export function openRegularFile(path: string, dereference: boolean): [number, BigIntStats] {
  const fd = onPath("read", path, (file) => openSync(file, readingFlags(dereference)));
  const stats = fstatSync(fd, { bigint: true });
  if (stats.isFile()) return [fd, stats];
  closeSync(fd);
  throw changed(path, "was replaced");
}

function digestOf(piece: Buffer): number {
  return sums.hash("xxh3", piece).readUIntLE(0, 6);
}

/** Reads a file that must stay as it was when it was opened. */
export class SteadyFileSource extends FileSource {
  private left: number;
  private state: "reading" | "reading again" | "ended" = "reading";
  /** The length and digest of each read. */
  private readonly pieces: number[] = [];
  private piecesChecked = 0;

  /** `onFault` may throw. If it does not, the content ends with what has been read. */
  constructor(
    fd: number,
    private readonly path: string,
    pace: Pace,
    private readonly stats: BigIntStats,
    private readonly onFault: (fault: unknown) => void,
  ) {
    super(fd, () => quote(path), pace);
    this.left = Number(stats.size);
  }

  override read(target: Buffer, start: number, length: number): number {
    if (this.state === "ended") return END;
    try {
      if (this.state === "reading") return this.readOn(target, start, length);
      return this.readAgain();
    } catch (error) {
      this.pace.check();
      this.fault(error);
      return END;
    }
  }

  private readOn(target: Buffer, start: number, length: number): number {
    const read = super.read(target, start, length);
    if (read === WAIT) return WAIT;
    const count = Math.max(read, 0);
    const misfit = count > this.left || (read === END && this.left > 0);
    if (misfit && this.left !== Infinity && this.sizeMeansNothing()) this.left = Infinity;
    if (this.left === Infinity) return read;
    if (misfit) {
      this.fault(changed(this.path, read === END ? "shrank" : "grew"));
      return Math.min(count, this.left) || END;
    }
    this.left -= count;
    // A short read that stops where the file should is its end, which saves a system call.
    const atEnd = this.left === 0 && read < length;
    const atOneGo = atEnd && this.pieces.length === 0;
    if (count > 0 && !atOneGo)
      this.pieces.push(count, digestOf(target.subarray(start, start + count)));
    if (atOneGo) this.state = "ended";
    else if (atEnd) this.checkUnchanged();
    return read === END ? this.read(target, start, length) : read;
  }

  /** As in /proc and /sys, where a file has no blocks and keeps its size whatever it gives. */
  private sizeMeansNothing(): boolean {
    const { size, mtimeNs, ctimeNs, blocks } = this.stats;
    const now = fstatSync(this.fd, { bigint: true });
    return blocks === 0n && now.size === size && now.mtimeNs === mtimeNs && now.ctimeNs === ctimeNs;
  }

  private checkUnchanged(): void {
    const now = fstatSync(this.fd, { bigint: true });
    if (now.nlink === 0n && this.stats.nlink > 0n)
      return this.fault(changed(this.path, "vanished"));
    if (now.mtimeNs !== this.stats.mtimeNs) return this.fault(changed(this.path, "changed"));
    // An mtime can be put back. A ctime cannot, but a new link or mode moves it too.
    this.state = now.ctimeNs === this.stats.ctimeNs ? "ended" : "reading again";
    this.position = 0;
  }

  private readAgain(): number {
    const { pieces, pace } = this;
    const slab = takeSlab();
    const progress = pace.bytes;
    try {
      for (; this.piecesChecked < pieces.length; this.piecesChecked += 2) {
        const read = super.read(slab, 0, pieces[this.piecesChecked]);
        if (read === WAIT) return WAIT;
        const same =
          read > 0 && digestOf(slab.subarray(0, read)) === pieces[this.piecesChecked + 1];
        if (!same) throw changed(this.path, "changed");
      }
    } finally {
      pace.bytes = progress;
      release(slab);
    }
    this.state = "ended";
    return END;
  }

  private fault(error: unknown): void {
    if (this.state === "ended") throw error;
    this.state = "ended";
    this.onFault(error);
  }
}
