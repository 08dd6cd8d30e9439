import { readUpTo, type Source, sourceOf } from "./source.js";

/** Bytes that can be read from any position: a file, bytes in memory, an object in a bucket. */
export interface Stored {
  size: number;
  /** About how many bytes can be read in the time that it takes to start a read. */
  seekCost: number;
  /** With no `length`, or one that passes the end, it reads to the end. */
  read(offset: number, length?: number): Source;
}

/** `bytes` are the archive from the position `start` to its end. */
export function storedBytes(bytes: Buffer, start = 0): Stored {
  const at = (offset: number): number => Math.max(0, offset - start);
  return {
    size: start + bytes.length,
    seekCost: 4096,
    read: (offset, length = Infinity) => sourceOf(bytes.subarray(at(offset), at(offset + length))),
  };
}

export async function readRange(stored: Stored, offset: number, length: number): Promise<Buffer> {
  const source = stored.read(offset, length);
  return readUpTo(source, length).finally(() => source.close?.());
}

/** Reads on from wherever it was last sent. Past the bytes that were expected, each read is larger. */
export class SeekableSource implements Source {
  private range: Source | undefined;
  private position = 0;
  private rangeLength: number;

  constructor(private readonly stored: Stored) {
    this.rangeLength = stored.seekCost;
  }

  seek(offset: number, expected = this.stored.seekCost): void {
    this.close();
    this.position = offset;
    this.rangeLength = expected;
  }

  async read(into: Buffer): Promise<number> {
    while (this.position < this.stored.size) {
      const isNew = this.range === undefined;
      this.range ??= this.stored.read(this.position, this.rangeLength);
      const read = await this.range.read(into);
      this.position += read;
      if (read > 0 || isNew) return read;
      this.seek(this.position, 4 * this.rangeLength);
    }
    return 0;
  }

  close(): void {
    this.range?.close?.();
    this.range = undefined;
  }
}
