import { copyBytes } from "../text/bytes.js";

/** Bytes that are copied to where the reader wants them. */
export interface Source {
  /**
   * Waits for at least one byte, and gives the count, or 0 at the end. One call at a time. A read that was
   * cancelled may still write to `into`, so after a failure that memory must never be used again.
   */
  read(into: Buffer): Promise<number>;
  /** Lets go of a descriptor, a connection or an iterator, and ends a read that is waiting. */
  close?(): void;
  /** As `read`, but passes over the bytes. Only a source that can seek has it. */
  skip?(length: number): number;
  /** After the end: the last 64 KiB. A source that can skip must have it. */
  lastBytes?(): Buffer;
  /** Before the first `read`: the fast path for encrypting a large regular file. */
  encryptingRanges?(): RunRanges | undefined;
  /** The fast path for a large stream in a regular file, whose data blocks begin with `lastRead`. */
  decryptingRanges?(lastRead: Buffer): RunRanges | undefined;
}

/** A regular file that any thread may write to. Whoever does so moves `position` on. */
export interface OutputFile {
  readonly fd: number;
  readonly label: string;
  position: number;
}

export interface RangePlan {
  key: Buffer;
  nonce: Buffer;
  /** The state of the stream's XXH64, which is updated in place. Empty if it has no checksum. */
  checksum: Buffer;
  /** Where the data blocks or the plaintext go, if anywhere. */
  output?: OutputFile;
}

/**
 * Seals or opens a stream's first batches on several threads, and resolves to how many it did. The
 * source, the checksum and the output then stand just after those. It stops before the last batch, and
 * before any that is irregular, so the general path always ends the stream and reports any damage.
 */
export type RunRanges = (plan: RangePlan) => Promise<number>;

/** How much of an input's end `Source.lastBytes` gives. */
export const LAST_BYTES = 64 << 10;

/** Gives `bytes`, and then whatever `rest` does. */
export function sourceOf(bytes: Buffer, rest?: Source): Source {
  let position = 0;
  return {
    read: (into) => {
      if (position === bytes.length && rest) return rest.read(into);
      const copied = copyBytes(bytes.subarray(position, position + into.length), into, 0);
      position += copied;
      return Promise.resolve(copied);
    },
    close: () => rest?.close?.(),
  };
}

/** Fills `target` unless the source ends first, and gives the count. */
export async function readFully(source: Source, target: Buffer): Promise<number> {
  let filled = 0;
  for (let read = 1; read > 0 && filled < target.length; filled += read)
    read = await source.read(target.subarray(filled));
  return filled;
}

/** Reads until `limit` bytes have come or the source ends. Memory grows only as bytes arrive. */
export async function readUpTo(source: Source, limit: number): Promise<Buffer> {
  let bytes = Buffer.allocUnsafe(Math.min(limit, 1 << 16));
  let filled = await readFully(source, bytes);
  while (filled === bytes.length && filled < limit) {
    bytes = Buffer.concat([bytes], Math.min(limit, filled * 2));
    filled += await readFully(source, bytes.subarray(filled));
  }
  return bytes.subarray(0, filled);
}

/** `source`, made to remember its last bytes if it cannot read them again. */
export function withLastBytes(source: Source): Source {
  if (source.lastBytes) return source;
  const kept = Buffer.allocUnsafeSlow(4 * LAST_BYTES);
  let filled = 0;
  return {
    read: async (into) => {
      const read = await source.read(into);
      if (read >= LAST_BYTES) filled = 0;
      else if (filled + read > kept.length)
        filled = kept.copy(kept, 0, filled - LAST_BYTES, filled);
      filled += copyBytes(into.subarray(Math.max(0, read - LAST_BYTES), read), kept, filled);
      return read;
    },
    lastBytes: () => kept.subarray(Math.max(0, filled - LAST_BYTES), filled),
  };
}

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
