import { BytesSource, type ClosableSource, END, readUpTo, type Source } from "./source.js";

/** An archive that can be read from any position: a file, bytes in memory, an object in a bucket. */
export interface StoredArchive {
  size: number;
  /** About how many bytes can be read in the time that it takes to start a read. */
  seekCost: number;
  /** With no `length`, or one that passes the end, it reads to the end. */
  read(offset: number, length?: number): ClosableSource;
}

/** `bytes` are the archive from the position `start` to its end. */
export function storedBytes(bytes: Buffer, start = 0): StoredArchive {
  return {
    size: start + bytes.length,
    seekCost: 4096,
    read: (offset, length = Infinity) => {
      const range = bytes.subarray(
        Math.max(0, offset - start),
        Math.max(0, offset - start + length),
      );
      return Object.assign(new BytesSource(range), { close: () => undefined });
    },
  };
}

export async function readRange(
  stored: StoredArchive,
  offset: number,
  length: number,
): Promise<Buffer> {
  const source = stored.read(offset, length);
  return readUpTo(source, length).finally(() => source.close());
}

/** Reads on from wherever it was last sent. Past the bytes that were expected, each read is larger. */
export class SeekableSource implements Source {
  private range: ClosableSource | undefined;
  private position = 0;
  private rangeLength: number;

  constructor(private readonly stored: StoredArchive) {
    this.rangeLength = stored.seekCost;
  }

  seek(offset: number, expected = this.stored.seekCost): void {
    this.close();
    this.position = offset;
    this.rangeLength = expected;
  }

  read(target: Buffer, start: number, length: number): number {
    while (this.position < this.stored.size) {
      const isNew = this.range === undefined;
      this.range ??= this.stored.read(this.position, this.rangeLength);
      const read = this.range.read(target, start, length);
      if (read !== END) this.position += read;
      if (read !== END || isNew) return read;
      this.seek(this.position, 4 * this.rangeLength);
    }
    return END;
  }

  wait(): Promise<void> {
    return this.range?.wait() ?? Promise.resolve();
  }

  close(): void {
    this.range?.close();
    this.range = undefined;
  }
}
