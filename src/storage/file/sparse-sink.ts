import { ftruncateSync } from "node:fs";
import { ioError } from "../../errors.js";
import type { Sink } from "../../io/output.js";
import { writeAll } from "./file-sink.js";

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
