import { writev, writevSync } from "node:fs";
import { ioError, systemCode } from "../../errors.js";
import { type Sink, SMALL_BATCH } from "../../io/output.js";
import { BATCH_SIZE } from "../../io/buffer-pool.js";
import { NodeStreamSink } from "../../io/stream-sink.js";
import { nativeKernel } from "../../native.js";
import { mayHandleSignals } from "../../system/cleanup.js";
import { isTerminal } from "../../system/terminal.js";

/** A short command's whole output, which is not worth starting the thread pool for. */
const SHORT_OUTPUT = 4096;

/** How much has been written to stdout, with and without the write that is under way. */
export const stdoutBytes = { offered: 0, taken: 0 };

function writeSome(fd: number, chunks: Buffer[]): Promise<number> {
  return new Promise((resolve, reject) =>
    writev(fd, chunks, (error, written) => (error ? reject(error) : resolve(written))),
  );
}

function dropBytes(chunks: Buffer[], count: number): Buffer[] {
  let left = count;
  return chunks.flatMap((chunk) => {
    const dropped = Math.min(left, chunk.length);
    left -= dropped;
    return dropped === chunk.length ? [] : [chunk.subarray(dropped)];
  });
}

/** Fewer, larger transfers through a pipe save a fifth of the time. */
export function growPipe(fd: number): void {
  nativeKernel()?.growPipe?.(fd, BATCH_SIZE);
}

/** Writes to a pipe or device, which may block, from the thread pool. */
export class FdSink implements Sink {
  /** Node's own stdout, which knows how to wait for a terminal or a non-blocking pipe. */
  private stream: Sink | undefined;
  private started = false;
  private grown = false;

  constructor(
    private readonly fd: number,
    private readonly label: string,
  ) {
    if (fd === 1 && isTerminal(fd)) this.stream = new NodeStreamSink(process.stdout, label);
  }

  async write(chunks: Buffer[]): Promise<void> {
    const size = chunks.reduce((sum, chunk) => sum + chunk.length, 0);
    if (this.fd === 1) stdoutBytes.offered += size;
    await this.writeAll(chunks);
    if (this.fd === 1) stdoutBytes.taken += size;
  }

  private async writeAll(chunks: Buffer[]): Promise<void> {
    for (let rest = chunks; rest.length > 0;) {
      if (this.stream) return this.stream.write(rest);
      try {
        const short = !this.started && rest.length === 1 && rest[0].length <= SHORT_OUTPUT;
        // Even a short write blocks on a full pipe, and no signal's handler could run meanwhile.
        const atOnce = short && !mayHandleSignals();
        this.started = true;
        if (!this.grown && rest.some((chunk) => chunk.length >= SMALL_BATCH)) {
          this.grown = true;
          growPipe(this.fd);
        }
        rest = dropBytes(rest, atOnce ? writevSync(this.fd, rest) : await writeSome(this.fd, rest));
      } catch (error) {
        if (systemCode(error) !== "EAGAIN") throw ioError(`cannot write to ${this.label}`, error);
        if (this.fd === 1) this.stream = new NodeStreamSink(process.stdout, this.label);
        else await new Promise((resolve) => setTimeout(resolve, 1));
      }
    }
  }
}
