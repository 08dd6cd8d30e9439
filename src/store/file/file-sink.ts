import { ftruncateSync, writeSync, writev, writevSync } from "node:fs";
import { ioError } from "../../errors.js";
import { type Sink, SMALL_BATCH } from "../../io/output.js";
import type { OutputFile } from "../../io/source.js";
import { nativeKernel } from "../../kernel.js";

/** A background flush starts after each this many bytes, which shortens the final flush. */
const FLUSH_STEP = 32 << 20;

export function writeAll(fd: number, bytes: Buffer, position: number): void {
  for (let done = 0; done < bytes.length;) {
    done += writeSync(fd, bytes, done, bytes.length - done, position + done);
  }
}

/** Call after each write. A failed one is never tried again, as NFS reports a lost write only once. */
export function flushNowAndThen(fd: number, position: number, length: number): void {
  if ((position % FLUSH_STEP) + length >= FLUSH_STEP) nativeKernel()?.startFlush?.(fd);
}

export function writeSome(fd: number, chunks: Buffer[], position?: number): Promise<number> {
  return new Promise((resolve, reject) =>
    writev(fd, chunks, position as number, (error, count) =>
      error ? reject(error) : resolve(count),
    ),
  );
}

export function dropBytes(chunks: Buffer[], count: number): Buffer[] {
  let left = count;
  return chunks.flatMap((chunk) => {
    const dropped = Math.min(left, chunk.length);
    left -= dropped;
    return dropped === chunk.length ? [] : [chunk.subarray(dropped)];
  });
}

/** Starts each write after the last has ended, as some file systems allow only sequential writes. */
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
        // A short write is not worth starting the thread pool for.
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

/** Writes a new file from its start, and leaves a hole for each block of zeros. */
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
