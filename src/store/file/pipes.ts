import { readSync, writevSync } from "node:fs";
import type * as net from "node:net";
import { type EstreamError, ioError, systemCode } from "../../errors.js";
import { allocateForIo, BATCH_SIZE } from "../../io/buffer-pool.js";
import { NodeStreamSink } from "../../io/caller-streams.js";
import { type Sink, SMALL_BATCH } from "../../io/output.js";
import type { Source } from "../../io/source.js";
import { nativeKernel } from "../../kernel.js";
import { loadNet } from "../../runtime.js";
import { mayHandleSignals } from "../../system/cleanup.js";
import { isTerminal } from "../../system/terminal.js";
import { copyBytes, EMPTY } from "../../text/bytes.js";
import { dropBytes, writeSome } from "./file-sink.js";

/**
 * Reads a pipe or socket. Node's socket waits for data, and reads the first of it into a reused buffer.
 * While more is ready, we read the descriptor straight into the caller's memory.
 */
export class PipeSource implements Source {
  private readonly socket: net.Socket;
  /** Any process that shares the pipe can make it a blocking one, so we poll before each read. */
  private readonly checkReadable = nativeKernel()?.checkReadable;
  private chunk = EMPTY;
  /** There is likely more, and the socket is not reading. */
  private flowing = false;
  private ended = false;
  private failure: EstreamError | undefined;
  private wake = (): void => undefined;

  constructor(
    private readonly fd: number,
    private readonly label: string,
  ) {
    growPipe(fd);
    const buffer = allocateForIo(this.checkReadable ? 16 << 10 : 256 << 10);
    const callback = (length: number): boolean => {
      this.chunk = buffer.subarray(0, length);
      this.flowing = length === buffer.length && this.checkReadable !== undefined;
      // After a full buffer, libuv would read again at once if we resumed it from here.
      if (length === buffer.length) setImmediate(() => this.wake());
      else this.wake();
      return false;
    };
    const options = { fd, readable: true, writable: false, onread: { buffer, callback } };
    this.socket = new (loadNet().Socket)(options)
      .on("end", () => this.close())
      .on("error", (error) => {
        this.failure = ioError(`cannot read ${label}`, error);
        this.close();
      });
  }

  async read(into: Buffer): Promise<number> {
    while (this.chunk.length === 0) {
      if (this.failure) throw this.failure;
      if (this.ended) return 0;
      const read = this.flowing ? this.readDirectly(into) : 0;
      if (read > 0) return read;
      await new Promise<void>((resolve) => {
        this.wake = resolve;
        this.socket.resume();
      });
    }
    const copied = copyBytes(this.chunk, into, 0);
    this.chunk = this.chunk.subarray(copied);
    return copied;
  }

  private readDirectly(into: Buffer): number {
    try {
      const ready = this.checkReadable!(this.fd) === 0;
      const read = ready ? readSync(this.fd, into) : 0;
      // A short read has emptied the pipe.
      this.flowing = read === into.length;
      return read;
    } catch (error) {
      this.flowing = false;
      if (systemCode(error) === "EAGAIN") return 0;
      throw ioError(`cannot read ${this.label}`, error);
    }
  }

  close(): void {
    this.ended = true;
    this.socket.destroy();
    this.wake();
  }
}

/** A short command's whole output, which is not worth starting the thread pool for. */
const SHORT_OUTPUT = 4096;

/** How much has been written to stdout, with and without the write that is under way. */
export const stdoutBytes = { offered: 0, taken: 0 };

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
