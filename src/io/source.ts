// Defines `Source`, for bytes that are read in order, and `Stored`, for bytes that can be read from
// any position, with helpers for both.
import { copyBytes } from "../text/bytes.js";

/** A sequence of bytes that are read by copying them into the reader's buffer. */
export interface Source {
  /**
   * Waits for at least one byte, copies bytes to `into`, and returns their count, or 0 at the end.
   * Only one read may run at a time. A cancelled read may still write to `into` later, so never
   * reuse that memory after a failure.
   */
  read(into: Buffer): Promise<number>;
  /**
   * Releases the descriptor, connection or iterator behind the source, and ends any waiting read.
   */
  close?(): void;
  /**
   * Moves past up to `length` bytes without reading them, and returns their count, or 0 at the end.
   * Only a source that can seek has this method.
   */
  skip?(length: number): number;
  /**
   * Returns the last 64 KiB of the input, once it has been read to its end. A source that has
   * `skip` must have this method too.
   */
  lastBytes?(): Buffer;
  /**
   * Returns the multi-threaded fast path for encrypting this source, if it is a large regular file.
   * Call this before the first `read`.
   */
  encryptingRanges?(): RunRanges | undefined;
  /**
   * Returns the multi-threaded fast path for decrypting a large stream, if this source is a regular
   * file. The stream's data blocks start with `lastRead`, the bytes that were read most recently.
   */
  decryptingRanges?(lastRead: Buffer): RunRanges | undefined;
}

/** A regular file that any thread may write to. The code that writes must advance `position`. */
export interface OutputFile {
  readonly fd: number;
  readonly label: string;
  position: number;
}

/** The parameters for encrypting or decrypting one stream with `RunRanges`. */
export interface RangePlan {
  key: Buffer;
  nonce: Buffer;
  /**
   * The state of the stream's XXH64 checksum, which is updated in place. It is empty if the stream
   * has no checksum.
   */
  checksum: Buffer;
  /**
   * The file that receives the encrypted data blocks or the decrypted content. Without a file, the
   * result is discarded.
   */
  output?: OutputFile;
}

/**
 * The fast path for large files. It encrypts or decrypts a stream's first batches on several
 * threads, and resolves to how many it completed. The source, checksum and output are left just
 * after those batches. It stops before the last batch, and before any batch that is damaged or
 * unusual, so the ordinary code always finishes the stream and reports any damage.
 */
export type RunRanges = (plan: RangePlan) => Promise<number>;

/** The most bytes that `Source.lastBytes` returns. */
export const LAST_BYTES = 64 << 10;

/** Returns a source that reads `bytes`, and then continues with `rest` if that is given. */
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

/** Reads until `target` is full or the source ends, and returns the number of bytes read. */
export async function readFully(source: Source, target: Buffer): Promise<number> {
  let filled = 0;
  for (let read = 1; read > 0 && filled < target.length; filled += read)
    read = await source.read(target.subarray(filled));
  return filled;
}

/**
 * Returns a source's next `limit` bytes, or fewer if it ends first. The buffer grows as bytes
 * arrive, so a high limit allocates nothing by itself.
 */
export async function readUpTo(source: Source, limit: number): Promise<Buffer> {
  let bytes = Buffer.allocUnsafe(Math.min(limit, 1 << 16));
  let filled = await readFully(source, bytes);
  while (filled === bytes.length && filled < limit) {
    bytes = Buffer.concat([bytes], Math.min(limit, filled * 2));
    filled += await readFully(source, bytes.subarray(filled));
  }
  return bytes.subarray(0, filled);
}

/**
 * Returns `source` if it has `lastBytes`, and otherwise a wrapper that provides the method by
 * keeping a copy of the latest bytes read.
 */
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
  /**
   * The cost of a seek: roughly how many bytes could be read in the time that it takes to start
   * reading at a new position.
   */
  seekCost: number;
  /**
   * Returns a source for `length` bytes from `offset`. It reads to the end if `length` is missing
   * or too large.
   */
  read(offset: number, length?: number): Source;
}

/**
 * Returns a `Stored` for bytes in memory. `bytes` hold the archive from the position `start` to its
 * end.
 */
export function storedBytes(bytes: Buffer, start = 0): Stored {
  const at = (offset: number): number => Math.max(0, offset - start);
  return {
    size: start + bytes.length,
    seekCost: 4096,
    read: (offset, length = Infinity) => sourceOf(bytes.subarray(at(offset), at(offset + length))),
  };
}

/** Returns `length` bytes from `offset`, or fewer if `stored` ends first. */
export async function readRange(stored: Stored, offset: number, length: number): Promise<Buffer> {
  const source = stored.read(offset, length);
  return readUpTo(source, length).finally(() => source.close?.());
}

/**
 * A source that reads a `Stored` onward from the position of the last `seek`. It first requests the
 * number of bytes that `seek` said to expect. Each further request is four times as long as the
 * previous one.
 */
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
