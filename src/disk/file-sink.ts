import { writeSync } from "node:fs";
import { ioError } from "../errors.js";
import type { Sink } from "../io/output.js";
import { nativeKernel } from "../native.js";

/** The disk works on these while more is written, which shortens the flush at the end. */
const FLUSH_STEP = 32 << 20;

export function writeAll(fd: number, bytes: Buffer, position: number): void {
  for (let done = 0; done < bytes.length;) {
    done += writeSync(fd, bytes, done, bytes.length - done, position + done);
  }
}

/** Writes a new file from its start, on the spot. Handing that to another thread costs more than it saves. */
export class FileSink implements Sink {
  private position = 0;
  private flushedTo = 0;

  constructor(
    private readonly fd: number,
    private readonly label: string,
  ) {}

  write(chunks: Buffer[]): void {
    try {
      for (const chunk of chunks) {
        writeAll(this.fd, chunk, this.position);
        this.position += chunk.length;
      }
    } catch (error) {
      throw ioError(`cannot write to ${this.label}`, error);
    }
    if (this.position - this.flushedTo < FLUSH_STEP) return;
    this.flushedTo = this.position;
    nativeKernel()?.startFlush?.(this.fd);
  }
}
