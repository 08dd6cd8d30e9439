import type { ReadableStream } from "node:stream/web";
import { EstreamError, ioError } from "../errors.js";
import { asBuffer, EMPTY } from "../text/bytes.js";
import { BytesSource, type ClosableSource, END, WAIT } from "./source.js";

/** Bytes, or chunks of them: a Node stream, a web stream, a generator, an array. */
export type Input = Uint8Array | AsyncIterable<Uint8Array | string> | Iterable<Uint8Array | string>;

type Chunks = AsyncIterator<unknown> | Iterator<unknown>;

/** A web stream's own iterator cannot be closed while it is waiting. */
function readWebStream(stream: ReadableStream<unknown>): Chunks {
  if (stream.locked) throw new EstreamError("usage", "the input stream is being read already");
  const reader = stream.getReader();
  return {
    next: () => reader.read(),
    return: () => reader.cancel().then(() => ({ done: true, value: undefined })),
  } as Chunks;
}

function iterate(input: Input): Chunks {
  if (input instanceof Uint8Array) return [input].values();
  if (typeof input === "object" && input !== null) {
    if ("getReader" in input) return readWebStream(input as ReadableStream<unknown>);
    if (Symbol.asyncIterator in input) return input[Symbol.asyncIterator]();
    if (Symbol.iterator in input) return input[Symbol.iterator]();
  }
  throw new EstreamError("usage", "the input must be bytes, a stream or an iterable of bytes");
}

function chunkBytes(chunk: unknown): Buffer {
  if (chunk instanceof Uint8Array) return asBuffer(chunk);
  if (typeof chunk === "string") return Buffer.from(chunk);
  throw new EstreamError("usage", `the input gave a chunk of type ${typeof chunk}, not bytes`);
}

/** A Node stream that fails with no listener crashes the process. We get the error when we read it. */
export function muteErrors(stream: unknown): void {
  (stream as Partial<NodeJS.EventEmitter> | undefined)?.on?.("error", () => undefined);
}

/** Uses a chunk up before asking for the next, so the producer may reuse its memory. */
export class IterableSource implements ClosableSource {
  private readonly chunks: Chunks;
  private chunk = new BytesSource(EMPTY);
  private usedUp = true;
  private pulling: Promise<void> | undefined;
  private wake: (() => void) | undefined;
  private ended = false;
  private failure: EstreamError | undefined;

  constructor(
    private readonly input: Input,
    private readonly label = "the input",
  ) {
    this.chunks = iterate(input);
    muteErrors(input);
  }

  read(target: Buffer, start: number, length: number): number {
    const read = this.chunk.read(target, start, length);
    if (read !== END) return read;
    this.usedUp = true;
    if (this.failure) throw this.failure;
    return this.ended ? END : WAIT;
  }

  wait(): Promise<void> {
    if (!this.usedUp || this.ended || this.failure) return Promise.resolve();
    return (this.pulling ??= new Promise((resolve) => {
      this.wake = resolve;
      void this.pull().then(() => resolve((this.pulling = undefined)));
    }));
  }

  /** A read that has not ended yet fails from here on, with `reason` if there is one. */
  close(reason?: EstreamError): void {
    if (this.ended) return;
    this.ended = true;
    this.failure ??= reason ?? new EstreamError("usage", `${this.label} was closed`);
    this.wake?.();
    // Not awaited: an iterator that is stuck in `next` would never answer.
    Promise.resolve()
      .then(() => this.chunks.return?.())
      .catch(() => undefined);
    (this.input as { destroy?: () => void }).destroy?.();
  }

  private async pull(): Promise<void> {
    try {
      const result = await this.chunks.next();
      if (result.done) {
        this.ended = true;
      } else {
        this.chunk = new BytesSource(chunkBytes(result.value));
        this.usedUp = false;
      }
    } catch (error) {
      this.failure ??= ioError(`cannot read ${this.label}`, error);
    }
  }
}

/** Decoding an archive as text destroys it, which would read as damage to a good file. */
export function archiveSource(input: Input): IterableSource {
  if ((input as { readableEncoding?: unknown } | undefined)?.readableEncoding) {
    throw new EstreamError("usage", "the input stream gives text, but an archive is bytes", {
      hint: "open it with no encoding",
    });
  }
  return new IterableSource(input);
}

/** Lets go of an input that a refused call will not read. */
export function closeInput(input: unknown): void {
  try {
    new IterableSource(input as Input).close();
  } catch {
    // It is no input, so there is nothing to close.
  }
}
