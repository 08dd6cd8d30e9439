// Reads and writes pipes, sockets, terminals and devices, whose calls may block for a long time.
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
    // The message is replaced, because the system's text for EEXIST, "file already exists", would
    // mislead. Here it means that the event loop already watches this descriptor.
    if (systemCode(cause) !== "EEXIST") throw cause;
    throw new Error("another part of this process is reading it", { cause });
  }
}

/**
 * Reads a pipe or socket. A Node socket does the waiting, and reads the first data that arrives
 * into a small reused buffer. While more data is ready, this class reads the descriptor straight
 * into the caller's memory, which saves a copy.
 */
export class PipeSource implements Source {
  private readonly socket: net.Socket;
  /**
   * Polls the descriptor, and returns 0 if a read would not block. It is called before each direct
   * read, because any process that shares the pipe can switch it to blocking mode.
   */
  private readonly checkReadable = nativeKernel()?.checkReadable;
  private chunk = EMPTY;
  /**
   * Whether to try a direct read next. It is true while the socket is paused and the last read
   * filled its buffer, so that more data is probably waiting.
   */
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
      // After a full buffer, the reader is woken only on the event loop's next turn. If it resumed
      // the socket any sooner, libuv would read again at once.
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
      // A read that does not fill the buffer has emptied the pipe, so the socket must wait for
      // more.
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

/**
 * Waits a millisecond before another try at a non-blocking descriptor that was not ready. It is for
 * descriptors that the event loop cannot watch.
 */
function pause(): Promise<void> {
  return new Promise((resolve) => setTimeout(resolve, 1));
}

/**
 * Reads a descriptor from Node's thread pool. `close` closes the descriptor unless it is 0, 1 or 2.
 * Reads are retried on EAGAIN, because anything that shares the descriptor can make it non-blocking
 * at any time, as Node does when it creates process.stdin.
 */
export class ThreadPoolSource implements Source {
  /**
   * Reads go into this private buffer first. They cannot be cancelled, and so could otherwise write
   * to the caller's memory after the caller has reused it.
   */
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

/**
 * A first write of up to this size may be made synchronously. It is often a command's whole output,
 * and is not worth starting the thread pool for.
 */
const SHORT_OUTPUT = 4096;

/**
 * Counts the bytes written to stdout. `offered` includes the write that is in progress, and `taken`
 * counts only completed writes.
 */
export const stdoutBytes = { offered: 0, taken: 0 };

/**
 * Enlarges a pipe's buffer to 1 MiB, where that is possible. Fewer and larger transfers save about
 * a fifth of the time.
 */
export function growPipe(fd: number): void {
  nativeKernel()?.growPipe?.(fd, BATCH_SIZE);
}

/** Writes to a descriptor that may block, such as a pipe or device, from Node's thread pool. */
export class FdSink implements Sink {
  /**
   * A sink for process.stdout. It takes over when stdout is a terminal or a non-blocking pipe,
   * because Node's stream knows how to wait for those.
   */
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
        // Even a short write blocks if the pipe is full, and no signal handler could run meanwhile.
        // So the write is synchronous only if the process has no such handlers.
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
