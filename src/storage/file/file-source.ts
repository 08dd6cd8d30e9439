import { closeSync, readSync } from "node:fs";
import { ioError } from "../../errors.js";
import type { JobControl } from "../../io/job-control.js";
import { type ClosableSource, END, WAIT } from "../../io/source.js";

/** Reads a descriptor that never blocks for long, from its current position. */
export class FileSource implements ClosableSource {
  protected position: number | null = null;
  private closed = false;

  constructor(
    protected readonly fd: number,
    /** Called only for a message, as quoting costs more than reading a small file. */
    protected readonly label: () => string,
    protected readonly control: JobControl,
  ) {}

  read(target: Buffer, start: number, length: number): number {
    if (this.control.checkpoint()) return WAIT;
    let read: number;
    try {
      read = readSync(this.fd, target, start, length, this.position);
    } catch (error) {
      throw ioError(`cannot read ${this.label()}`, error);
    }
    this.control.bytesRead += read;
    if (this.position !== null) this.position += read;
    return read === 0 ? END : read;
  }

  wait(): Promise<void> {
    return this.control.yieldIfDue() ?? Promise.resolve();
  }

  close(): void {
    if (this.fd > 2 && !this.closed) closeSync(this.fd);
    this.closed = true;
  }
}

/** Reads a regular file from its start, and can seek. */
export class SeekingFileSource extends FileSource {
  protected override position = 0;

  constructor(
    fd: number,
    label: () => string,
    control: JobControl,
    private readonly size: number,
  ) {
    super(fd, label, control);
  }

  skip(length: number): number {
    const skipped = Math.min(length, this.size - this.position);
    if (skipped <= 0) return END;
    this.position += skipped;
    this.control.bytesRead += skipped;
    return skipped;
  }

  rewind(): void {
    this.position = 0;
  }
}

/** Reads through a descriptor that is someone else's to close. */
export class BorrowedFileSource extends SeekingFileSource {
  override close(): void {
    // The descriptor stays open.
  }
}
