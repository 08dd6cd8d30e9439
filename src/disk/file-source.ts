import { closeSync, readSync } from "node:fs";
import { ioError } from "../errors.js";
import { type ClosableSource, END, WAIT } from "../io/source.js";

/** Counts the bytes that have been read, for progress. */
export interface Meter {
  bytes: number;
}

// Files are read synchronously: that is cheapest, and leaves the bytes in this core's cache. So that
// signals, timers and finished background work are still seen, reading pauses after an allowance
// until the event loop has turned.
const ALLOWANCE = 2 << 20;
const COST_OF_A_CALL = 4096;
let spent = 0;
let turn: Promise<void> = Promise.resolve();

function spend(bytes: number): void {
  if (spent === 0) {
    turn = new Promise((resolve) =>
      setImmediate(() => {
        spent = 0;
        resolve();
      }),
    );
  }
  spent += bytes + COST_OF_A_CALL;
}

/** For work that reads no file. Returns a promise when it is time to let the event loop turn. */
export function takeTurn(): Promise<void> | undefined {
  spend(0);
  return spent >= ALLOWANCE ? turn : undefined;
}

/** Reads a descriptor that never blocks for long, from wherever it stands. */
export class FileSource implements ClosableSource {
  protected position: number | null = null;

  constructor(
    protected readonly fd: number,
    /** Called only for a message, as quoting costs more than reading a small file. */
    protected readonly label: () => string,
    protected readonly meter: Meter,
  ) {}

  read(target: Buffer, start: number, length: number): number {
    if (spent >= ALLOWANCE) return WAIT;
    let read: number;
    try {
      read = readSync(this.fd, target, start, length, this.position);
    } catch (error) {
      throw ioError(`cannot read ${this.label()}`, error);
    }
    spend(read);
    this.meter.bytes += read;
    if (this.position !== null) this.position += read;
    return read === 0 ? END : read;
  }

  wait(): Promise<void> {
    return turn;
  }

  close(): void {
    if (this.fd > 2) closeSync(this.fd);
  }
}

/** Reads a regular file from its start, and can seek. */
export class SeekingFileSource extends FileSource {
  protected override position = 0;

  constructor(
    fd: number,
    label: () => string,
    meter: Meter,
    private readonly size: number,
  ) {
    super(fd, label, meter);
  }

  skip(length: number): number {
    const skipped = Math.min(length, this.size - this.position);
    if (skipped <= 0) return END;
    this.position += skipped;
    this.meter.bytes += skipped;
    return skipped;
  }

  rewind(): void {
    this.position = 0;
  }
}
