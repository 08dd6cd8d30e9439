// Holds the sinks that write to regular files, and the helpers for writing to a descriptor.
import { ftruncateSync, writeSync, writev, writevSync } from "node:fs";
import { ioError } from "../../errors.js";
import { type Sink, SMALL_BATCH } from "../../io/output.js";
import type { OutputFile } from "../../io/source.js";
import { nativeKernel } from "../../kernel.js";

/**
 * Each time this many bytes have been written, a background flush is started, so that the final
 * flush has less to do.
 */
const FLUSH_STEP = 32 << 20;

export function writeAll(fd: number, bytes: Buffer, position: number): void {
  for (let done = 0; done < bytes.length;) {
    done += writeSync(fd, bytes, done, bytes.length - done, position + done);
  }
}

/**
 * Starts a background flush if the write of `length` bytes at `position` reached a multiple of
 * `FLUSH_STEP`. Call this after each write. A failed write must never be retried, because NFS
 * reports a lost write only once.
 */
export function flushNowAndThen(fd: number, position: number, length: number): void {
  if ((position % FLUSH_STEP) + length >= FLUSH_STEP) nativeKernel()?.startFlush?.(fd);
}

/**
 * Makes one write from Node's thread pool, and returns how many bytes it wrote, which may be fewer
 * than all.
 */
export function writeSome(fd: number, chunks: Buffer[], position?: number): Promise<number> {
  return new Promise((resolve, reject) =>
    writev(fd, chunks, position as number, (error, count) =>
      error ? reject(error) : resolve(count),
    ),
  );
}

/** Returns `chunks` without their first `count` bytes. */
export function dropBytes(chunks: Buffer[], count: number): Buffer[] {
  let left = count;
  return chunks.flatMap((chunk) => {
    const dropped = Math.min(left, chunk.length);
    left -= dropped;
    return dropped === chunk.length ? [] : [chunk.subarray(dropped)];
  });
}

/**
 * Writes a regular file from its start. Each write begins only after the previous one has ended,
 * because some file systems allow only sequential writes.
 */
export class FileSink implements Sink {
  readonly file: OutputFile;

  constructor(fd: number, label: string) {
    this.file = { fd, label, position: 0 };
  }

  async write(chunks: Buffer[]): Promise<void> {
    const { file } = this;
    try {
      for (let rest = chunks; rest.length > 0;) {
        const { fd, position } = file;
        // A short write is made synchronously, because starting Node's thread pool would cost more.
        const isShort = rest.length === 1 && rest[0].length < SMALL_BATCH;
        const count = isShort
          ? writevSync(fd, rest, position)
          : await writeSome(fd, rest, position);
        flushNowAndThen(fd, position, count);
        file.position += count;
        rest = dropBytes(rest, count);
      }
    } catch (error) {
      throw ioError(`cannot write to ${file.label}`, error);
    }
  }
}

const BLOCK = 4096;
const ZEROS = Buffer.alloc(BLOCK);

/**
 * Writes a new file from its start as a sparse file: it skips each 4 KiB block of zeros, which
 * leaves a hole.
 */
export class SparseSink implements Sink {
  private position = 0;

  constructor(
    private readonly fd: number,
    private readonly label: string,
  ) {}

  write(chunks: Buffer[]): void {
    for (const chunk of chunks) this.writeChunk(chunk);
  }

  private writeChunk(bytes: Buffer): void {
    const { fd, position } = this;
    let unwritten = 0;
    try {
      for (let at = 0; at < bytes.length;) {
        const end = Math.min(bytes.length, at + BLOCK - ((position + at) % BLOCK));
        if (bytes.compare(ZEROS, 0, end - at, at, end) === 0) {
          writeAll(fd, bytes.subarray(unwritten, at), position + unwritten);
          unwritten = end;
        }
        at = end;
      }
      writeAll(fd, bytes.subarray(unwritten), position + unwritten);
      this.position += bytes.length;
      if (unwritten === bytes.length) ftruncateSync(fd, this.position);
    } catch (error) {
      throw ioError(`cannot write to ${this.label}`, error);
    }
  }
}
