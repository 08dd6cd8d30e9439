// Keeps bytes in temporary files until they can be used, when they may be too many for memory.
import fs from "node:fs";
import type * as os from "node:os";
import type { ByteRange } from "../../archive/recover/nested-archives.js";
import { EstreamError } from "../../errors.js";
import { controlled, type JobControl } from "../../io/job-control.js";
import type { Source } from "../../io/source.js";
import { lazyRequire } from "../../runtime.js";
import { onInterrupt } from "../../system/cleanup.js";
import { fsPath, onPath } from "../../system/paths.js";
import { quote } from "../../text/messages.js";
import { writeAll } from "./file-sink.js";

/**
 * A spool is split into files of this size, so that each file can be deleted once it has been read.
 */
const PIECE_SIZE = 32 << 20;

/**
 * A folder in the system's temporary directory that only this user can read. It is created on first
 * use, and removed if the process is interrupted.
 */
export class ScratchFolder {
  private made: string | undefined;
  private cancelCleanup: (() => void) | undefined;

  path(): string {
    const parent = lazyRequire<typeof os>("node:os")().tmpdir();
    this.cancelCleanup ??= onInterrupt(() => this.remove());
    return (this.made ??= onPath("write", parent, () =>
      fs.mkdtempSync(`${parent}/.estream-scratch-`),
    ));
  }

  remove(): void {
    this.cancelCleanup?.();
    if (this.made) fs.rmSync(this.made, { recursive: true, force: true });
  }
}

/**
 * A sequence of bytes stored in temporary files. The bytes are appended, and later read back once
 * and in order.
 */
export class Spool {
  size = 0;
  private open: { index: number; fd: number } | undefined;
  private firstKept = 0;

  /**
   * `folder` returns the folder for the files. It is not called until the first byte is appended.
   */
  constructor(private readonly folder: () => string) {}

  append(bytes: Buffer): void {
    for (let done = 0; done < bytes.length;) {
      const at = this.size % PIECE_SIZE;
      const part = bytes.subarray(done, done + PIECE_SIZE - at);
      this.onPiece("write", this.size, (fd) => writeAll(fd, part, at));
      done += part.length;
      this.size += part.length;
    }
  }

  /**
   * Returns a source for the bytes from `start` to `end`. Reading it deletes the files that lie
   * wholly before the read position, so earlier bytes cannot be read afterwards.
   */
  range({ start, end }: ByteRange, control: JobControl): Source {
    let position = start;
    const read = (into: Buffer): number => {
      if (position === end) return 0;
      for (; (this.firstKept + 1) * PIECE_SIZE <= position; this.firstKept++) {
        fs.rmSync(fsPath(this.pathOf(this.firstKept)), { force: true });
      }
      const wanted = Math.min(into.length, end - position);
      const count = this.onPiece("read", position, (fd) =>
        fs.readSync(fd, into, 0, wanted, position % PIECE_SIZE),
      );
      if (count === 0) throw new EstreamError("io", `${quote(this.folder())} was changed`);
      position += count;
      return count;
    };
    return controlled({ read: (into) => Promise.resolve(read(into)) }, control, false);
  }

  close(): void {
    if (this.open) fs.closeSync(this.open.fd);
    this.open = undefined;
  }

  private pathOf(index: number): string {
    return `${this.folder()}/spool-${index}`;
  }

  private onPiece<T>(action: string, position: number, call: (fd: number) => T): T {
    const index = Math.floor(position / PIECE_SIZE);
    return onPath(action, this.pathOf(index), (path) => {
      if (this.open?.index !== index) this.close();
      this.open ??= {
        index,
        fd: fs.openSync(path, fs.constants.O_RDWR | fs.constants.O_CREAT, 0o600),
      };
      return call(this.open.fd);
    });
  }
}
