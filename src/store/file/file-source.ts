// Holds the sources that read regular files and devices with synchronous calls.
import { closeSync, fstatSync, readSync } from "node:fs";
import { ioError } from "../../errors.js";
import type { JobControl } from "../../io/job-control.js";
import { LAST_BYTES, type RunRanges, type Source, type Stored } from "../../io/source.js";
import { decryptingRanges } from "./ranges.js";

const PAGE_SIZE = 4096;

/**
 * Reads a descriptor synchronously from its current position. Use it only for a descriptor that
 * never blocks for long, so not for a pipe or terminal.
 */
export class FileSource implements Source {
  protected position: number | null = null;
  protected closed = false;

  constructor(
    protected readonly fd: number,
    /**
     * Returns the file's name for an error message. It is a function because quoting a name takes
     * longer than reading a small file.
     */
    protected readonly label: () => string,
    protected readonly control: JobControl,
    /** Whether `close` closes the descriptor. It is false if other code owns the descriptor. */
    private readonly isOwn = fd > 2,
  ) {}

  async read(into: Buffer): Promise<number> {
    const read = await this.readFrom(this.position, into);
    if (this.position !== null) this.position += read;
    return read;
  }

  close(): void {
    if (this.isOwn && !this.closed) closeSync(this.fd);
    this.closed = true;
  }

  protected async readFrom(position: number | null, into: Buffer): Promise<number> {
    await this.control.checkpoint();
    const read = this.readNow(position, into);
    this.control.bytesRead += read;
    return read;
  }

  protected readNow(position: number | null, into: Buffer): number {
    try {
      // A later stage may still be reading ahead after `close`. That read must fail, because the
      // descriptor's number may by now belong to another file.
      if (this.closed) throw new Error("it was closed");
      return readSync(this.fd, into, 0, into.length, position);
    } catch (error) {
      throw ioError(`cannot read ${this.label()}`, error);
    }
  }
}

/** Reads a regular file from its start, and can seek. */
export class SeekingFileSource extends FileSource {
  protected override position = 0;
  private readonly size = fstatSync(this.fd).size;

  skip(length: number): number {
    const skipped = Math.max(0, Math.min(length, this.size - this.position));
    this.position += skipped;
    this.control.bytesRead += skipped;
    return skipped;
  }

  decryptingRanges(lastRead: Buffer): RunRanges | undefined {
    const { fd, control, size } = this;
    const position = this.position - lastRead.length;
    let end = position;
    const onBatch = (length: number): void => {
      end += length;
      control.bytesRead += end - this.position;
      this.position = end;
    };
    return decryptingRanges({ fd, position, length: size - position, control, onBatch }, lastRead);
  }

  lastBytes(): Buffer {
    const bytes = Buffer.allocUnsafe(Math.min(this.position, LAST_BYTES));
    for (let filled = 0, read = 1; read > 0 && filled < bytes.length; filled += read)
      read = this.readNow(this.position - bytes.length + filled, bytes.subarray(filled));
    return bytes;
  }

  /**
   * The same file as a `Stored`, for reading from any position. It works only while this source is
   * open.
   */
  get stored(): Stored {
    const range = (offset: number, length = this.size): Source => {
      let done = 0;
      const read = async (into: Buffer): Promise<number> => {
        const room = into.subarray(0, length - done);
        const count = room.length > 0 ? await this.readFrom(offset + done, room) : 0;
        done += count;
        return count;
      };
      return { read };
    };
    return { size: this.size, seekCost: PAGE_SIZE, read: range };
  }
}
