import { close, read as readOnThread, readSync, writevSync } from "node:fs";
import type * as net from "node:net";
import { promisify } from "node:util";
import { type EstreamError, ioError, systemCode } from "../../errors.js";
import { allocateForIo, BATCH_SIZE } from "../../io/buffer-pool.js";
import { NodeStreamSink } from "../../io/caller-streams.js";
import { type Sink, SMALL_BATCH } from "../../io/output.js";
import type { Source } from "../../io/source.js";
import { nativeKernel } from "../../kernel.js";
import { loadNet } from "../../runtime.js";
import { mayHandleSignals } from "../../system/cleanup.js";
import { setUpStandardStream } from "../../system/standard-streams.js";
import { isTerminal } from "../../system/terminal.js";
import { copyBytes, EMPTY } from "../../text/bytes.js";
import { dropBytes, writeSome } from "./file-sink.js";

const readAsync = promisify(readOnThread);

function openSocket(options: net.SocketConstructorOpts): net.Socket {
  try {
    return new (loadNet().Socket)(options);
  } catch (cause) {
    // The system's text for this code, "file already exists", would mislead.
    if (systemCode(cause) !== "EEXIST") throw cause;
    throw new Error("another part of this process is reading it", { cause });
  }
}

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
    setUpStandardStream(fd);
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
    this.socket = openSocket(options)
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

/** Waits before another try at a non-blocking descriptor that the event loop cannot watch for us. */
function pause(): Promise<void> {
  return new Promise((resolve) => setTimeout(resolve, 1));
}

/**
 * Reads a descriptor from the thread pool, and closes it unless it is a standard one. Whatever shares
 * the descriptor can make it non-blocking at any time, as Node does when it sets up process.stdin.
 */
export class ThreadPoolSource implements Source {
  /** A read cannot be cancelled, so it must not be given memory that the caller may reuse. */
  private readonly buffer = Buffer.allocUnsafe(64 << 10);
  private reading: Promise<unknown> = Promise.resolve();
  private closed = false;

  constructor(
    private readonly fd: number,
    private readonly label: string,
  ) {}

  async read(into: Buffer): Promise<number> {
    const length = Math.min(into.length, this.buffer.length);
    while (!this.closed) {
      try {
        const reading = readAsync(this.fd, this.buffer, 0, length, null);
        this.reading = reading.catch(() => undefined);
        const { bytesRead } = await reading;
        if (!this.closed) return this.buffer.copy(into, 0, 0, bytesRead);
      } catch (error) {
        if (systemCode(error) !== "EAGAIN") throw ioError(`cannot read ${this.label}`, error);
        await pause();
      }
    }
    throw ioError(`cannot read ${this.label}`, new Error("it was closed"));
  }

  close(): void {
    if (!this.closed && this.fd > 2) void this.reading.then(() => close(this.fd, () => undefined));
    this.closed = true;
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
        else await pause();
      }
    }
  }
}
