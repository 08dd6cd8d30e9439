import { closeSync, readSync } from "node:fs";
import { ioError } from "../../errors.js";
import type { JobControl } from "../../io/job-control.js";
import { LAST_BYTES } from "../../io/last-bytes.js";
import type { RunRanges } from "../../io/ranges.js";
import { type ClosableSource, END, WAIT } from "../../io/source.js";
import type { StoredArchive } from "../../io/stored-archive.js";
import { openingRanges } from "./ranges.js";

const PAGE_SIZE = 4096;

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
    const read = this.readAt(target, start, length, this.position);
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

  protected readAt(target: Buffer, start: number, length: number, position: number | null): number {
    try {
      return readSync(this.fd, target, start, length, position);
    } catch (error) {
      throw ioError(`cannot read ${this.label()}`, error);
    }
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

  openingRanges(lastRead: Buffer): RunRanges | undefined {
    const { fd, control, size } = this;
    const position = this.position - lastRead.length;
    let end = position;
    const onBatch = (length: number): void => {
      end += length;
      control.bytesRead += end - this.position;
      this.position = end;
    };
    return openingRanges({ fd, position, length: size - position, control, onBatch }, lastRead);
  }

  lastBytes(): Buffer {
    const bytes = Buffer.allocUnsafe(Math.min(this.position, LAST_BYTES));
    for (let filled = 0, read = 1; read > 0 && filled < bytes.length; filled += read)
      read = this.readAt(
        bytes,
        filled,
        bytes.length - filled,
        this.position - bytes.length + filled,
      );
    return bytes;
  }

  /** The same file, to read parts of for as long as this source is open. */
  get stored(): StoredArchive {
    const { fd, label, control, size } = this;
    const read = (offset: number, length = size): ClosableSource => {
      const range = new BorrowedFileSource(fd, label, control, size);
      range.position = offset;
      return {
        read: (target, start, room) => {
          const left = offset + length - range.position;
          return left > 0 ? range.read(target, start, Math.min(room, left)) : END;
        },
        wait: () => range.wait(),
        close: () => undefined,
      };
    };
    return { size, seekCost: PAGE_SIZE, read };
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
