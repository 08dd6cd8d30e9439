import { readSync } from "node:fs";
import type * as net from "node:net";
import { type EstreamError, ioError, systemCode } from "../../errors.js";
import { allocateForIo } from "../../io/buffer-pool.js";
import { BytesSource, type ClosableSource, END, WAIT } from "../../io/source.js";
import { loadNet } from "../../lazy.js";
import { nativeKernel } from "../../native.js";
import { EMPTY } from "../../text/bytes.js";
import { growPipe } from "./fd-sink.js";

/**
 * Reads a pipe or socket. Node's socket waits for data, and reads the first of it into a reused buffer.
 * While more is ready, we read the descriptor straight into the caller's memory.
 */
export class PipeSource implements ClosableSource {
  private readonly socket: net.Socket;
  /** Any process that shares the pipe can make it a blocking one, so we poll before each read. */
  private readonly checkReadable = nativeKernel()?.checkReadable;
  private chunk = new BytesSource(EMPTY);
  private usedUp = true;
  /** There is likely more, and the socket is not reading. */
  private flowing = false;
  private ended = false;
  private failure: EstreamError | undefined;
  private arrival: Promise<void> | undefined;
  private announce: (() => void) | undefined;

  constructor(
    private readonly fd: number,
    private readonly label: string,
  ) {
    growPipe(fd);
    const buffer = allocateForIo(this.checkReadable ? 16 << 10 : 256 << 10);
    const callback = (length: number): boolean => {
      this.chunk = new BytesSource(buffer.subarray(0, length));
      this.usedUp = false;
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

  read(target: Buffer, start: number, length: number): number {
    const read = this.chunk.read(target, start, length);
    if (read !== END) return read;
    this.usedUp = true;
    if (this.failure) throw this.failure;
    return this.ended ? END : this.flowing ? this.readDirectly(target, start, length) : WAIT;
  }

  private readDirectly(target: Buffer, start: number, length: number): number {
    try {
      const ready = this.checkReadable!(this.fd) === 0;
      const read = ready ? readSync(this.fd, target, start, length, null) : WAIT;
      // A short read has emptied the pipe.
      this.flowing = read === length;
      return read;
    } catch (error) {
      this.flowing = false;
      if (systemCode(error) === "EAGAIN") return WAIT;
      throw ioError(`cannot read ${this.label}`, error);
    }
  }

  wait(): Promise<void> {
    if (!this.usedUp || this.flowing || this.ended) return Promise.resolve();
    return (this.arrival ??= new Promise((resolve) => {
      this.announce = resolve;
      this.socket.resume();
    }));
  }

  close(): void {
    this.ended = true;
    this.socket.destroy();
    this.wake();
  }

  private wake(): void {
    this.arrival = undefined;
    this.announce?.();
  }
}
