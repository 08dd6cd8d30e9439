import type * as net from "node:net";
import { type EstreamError, ioError } from "../errors.js";
import { allocateForIo } from "../io/pool.js";
import { BytesSource, type ClosableSource, END, WAIT } from "../io/source.js";
import { loadNet } from "../lazy.js";
import { EMPTY } from "../text/bytes.js";

/** Reads a pipe or socket into one reused buffer. A Node stream would allocate for every chunk. */
export class PipeSource implements ClosableSource {
  private readonly socket: net.Socket;
  private chunk = new BytesSource(EMPTY);
  private usedUp = true;
  private ended = false;
  private failure: EstreamError | undefined;
  private arrival: Promise<void> | undefined;
  private announce: (() => void) | undefined;

  constructor(fd: number, label: string) {
    const buffer = allocateForIo(256 << 10);
    const callback = (length: number): boolean => {
      this.chunk = new BytesSource(buffer.subarray(0, length));
      this.usedUp = false;
      this.wake();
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
    return this.ended ? END : WAIT;
  }

  wait(): Promise<void> {
    if (!this.usedUp || this.ended) return Promise.resolve();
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
