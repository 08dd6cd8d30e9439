// Adapts the streams, iterables and bytes that a caller of the library passes in to our own
// `Source` and `Sink` interfaces.
import type { ReadableStream, WritableStream } from "node:stream/web";
import { EstreamError, ioError } from "../errors.js";
import { asBuffer, ownCopy } from "../text/bytes.js";
import { joined } from "./batches.js";
import { JobControl } from "./job-control.js";
import type { Sink } from "./output.js";
import type { Source } from "./source.js";

/**
 * Input from a caller: either bytes, or a Node stream, web stream, generator or array that yields
 * chunks of bytes or text.
 */
export type Input = Uint8Array | AsyncIterable<Uint8Array | string> | Iterable<Uint8Array | string>;

type Chunks = AsyncIterator<unknown> | Iterator<unknown>;

/**
 * Returns an iterator over a web stream. It uses a reader, because the stream's own iterator cannot
 * be closed while it is waiting for data.
 */
function readWebStream(stream: ReadableStream<unknown>): Chunks {
  if (stream.locked) throw new EstreamError("usage", "the input stream is already being read");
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

/**
 * Adds an "error" listener that does nothing, because a Node stream that fails without a listener
 * crashes the process. The error is not lost: reading the stream throws it.
 */
export function muteErrors(stream: unknown): void {
  (stream as Partial<NodeJS.EventEmitter> | undefined)?.on?.("error", () => undefined);
}

/**
 * A source that reads a caller's `Input`. It copies all of a chunk before it asks for the next, so
 * the caller may reuse a chunk's memory.
 */
export class IterableSource implements Source {
  private readonly chunks: Chunks;
  private readonly bytes = joined({ [Symbol.asyncIterator]: () => ({ next: () => this.pull() }) });
  private readonly control = new JobControl();
  private ended = false;

  constructor(
    private readonly input: Input,
    private readonly label = "the input",
  ) {
    this.chunks = iterate(input);
    muteErrors(input);
  }

  read(into: Buffer): Promise<number> {
    return this.bytes.read(into);
  }

  /**
   * Closes the input, unless it has already ended. Any pending or later read of the input then
   * fails, with `reason` if that is given.
   */
  close(reason?: EstreamError): void {
    if (this.ended) return;
    this.ended = true;
    this.control.stop(reason ?? new EstreamError("usage", `${this.label} was closed`));
    // The call to `return` is not awaited, because it never finishes if the iterator is stuck in
    // `next`.
    Promise.resolve()
      .then(() => this.chunks.return?.())
      .catch(() => undefined);
    (this.input as { destroy?: () => void }).destroy?.();
  }

  private async pull(): Promise<IteratorResult<Buffer>> {
    const { control } = this;
    try {
      const step = this.ended ? undefined : await control.race(() => this.chunks.next());
      if (step && !step.done) return { value: chunkBytes(step.value) };
      this.ended = true;
    } catch (error) {
      control.stop(ioError(`cannot read ${this.label}`, error));
    }
    control.check();
    return { done: true, value: undefined };
  }
}

/**
 * Returns a source for an archive that a caller passes in. Throws if it is a Node stream with a
 * text encoding, because decoding would change the bytes and make a good archive look damaged.
 */
export function archiveSource(input: Input): IterableSource {
  if ((input as { readableEncoding?: unknown } | undefined)?.readableEncoding) {
    throw new EstreamError(
      "usage",
      "the input stream yields text, but an archive must be read as bytes",
      {
        hint: "open the stream with no encoding",
      },
    );
  }
  return new IterableSource(input);
}

/** Closes a caller's input when the call was rejected before it read anything. It never throws. */
export function closeInput(input: unknown): void {
  try {
    new IterableSource(input as Input).close();
  } catch {
    // The value is not a usable input, so there is nothing to close.
  }
}

/** A Node writable stream or a web WritableStream. */
export type Destination = NodeJS.WritableStream | Pick<WritableStream<Uint8Array>, "getWriter">;

/** A sink that writes to a caller's stream. */
export interface StreamSink extends Sink {
  /** Stops using the stream. If `end` is true, it also ends the stream and waits for that. */
  finish(end: boolean): Promise<void>;
  /**
   * Stops using the stream without waiting for its pending writes. If `end` is true, it also
   * destroys the stream.
   */
  drop(end: boolean): void;
}

type Done = (error?: Error | null) => void;

/**
 * Writes chunks to a Node stream without copying them. Their memory is reused after the write's
 * callback, so use this only for a stream that keeps no reference to them, such as a socket.
 */
export class NodeStreamSink implements StreamSink {
  private failure: Error | undefined;
  private pending: Done | undefined;
  private onFailure: ((failure: EstreamError) => void) | undefined;

  constructor(
    private readonly stream: NodeJS.WritableStream,
    private readonly label: string,
  ) {
    // A stream that has failed or been closed may never call a write's callback, so these events
    // fail the pending write.
    stream.on("error", this.fail).on("close", this.onClose);
  }

  write(chunks: Buffer[]): Promise<void> {
    return this.call((done) => {
      for (const chunk of chunks.slice(0, -1)) this.stream.write(chunk);
      this.stream.write(chunks[chunks.length - 1], done);
    });
  }

  async finish(end: boolean): Promise<void> {
    this.onFailure = undefined;
    if (end) await this.call((done) => this.stream.end(done));
    this.stream.off("error", this.fail).off("close", this.onClose);
  }

  drop(end: boolean): void {
    this.stream.off("close", this.onClose);
    if (end) (this.stream as { destroy?: () => void }).destroy?.();
  }

  watch(onFailure: (failure: EstreamError) => void): void {
    this.onFailure = onFailure;
  }

  private readonly fail = (error: Error): void => {
    this.failure ??= error;
    this.pending?.(this.failure);
    this.onFailure?.(ioError(`cannot write to ${this.label}`, this.failure));
  };

  private readonly onClose = (): void => this.fail(new Error("it closed early"));

  private call(start: (done: Done) => void): Promise<void> {
    return new Promise<void>((resolve, reject) => {
      this.pending = (error) => (error ? reject(error) : resolve());
      if (this.failure) reject(this.failure);
      else start(this.pending);
    }).catch((error) => {
      throw ioError(`cannot write to ${this.label}`, error);
    });
  }
}

function webSink(stream: Pick<WritableStream<Uint8Array>, "getWriter">): StreamSink {
  const writer = stream.getWriter();
  const failure = (error: unknown): EstreamError => ioError("cannot write to the output", error);
  const fail = (error: unknown): Promise<never> => Promise.reject(failure(error));
  let released = false;
  const release = (): void => {
    released = true;
    writer.releaseLock();
  };
  return {
    write: (chunks) => writer.write(ownCopy(chunks)).catch(fail),
    watch: (onFailure) =>
      void writer.closed.catch((error) => released || onFailure(failure(error))),
    finish: async (end) => (end ? writer.close().catch(fail) : release()),
    drop: (end) => void (end ? writer.abort().catch(() => undefined) : release()),
  };
}

/**
 * Returns a sink for a caller's Node or web stream, and throws for any other value. The stream
 * receives copies of the chunks, which it may keep. The process's stdout and stderr are never
 * ended.
 */
export function sinkFor(destination: Destination, label = "the output"): StreamSink {
  if (typeof destination === "object" && destination !== null) {
    if ("getWriter" in destination) return webSink(destination);
    if (typeof destination.write === "function") {
      const sink = new NodeStreamSink(destination, label);
      const standard = destination === process.stdout || destination === process.stderr;
      return {
        write: (chunks) => sink.write([ownCopy(chunks)]),
        watch: (onFailure) => sink.watch(onFailure),
        finish: (end) => sink.finish(end && !standard),
        drop: (end) => sink.drop(end && !standard),
      };
    }
  }
  throw new EstreamError("usage", "the output must be a Node writable or a web WritableStream");
}

/**
 * Ends a caller's output when the call was rejected before it wrote anything, unless `options.end`
 * is false. It never throws.
 */
export function closeOutput(output: unknown, options: { end?: boolean } | undefined): void {
  if (options?.end === false) return;
  try {
    sinkFor(output as Destination)
      .finish(true)
      .catch(() => undefined);
  } catch {
    // The value is not a usable output, so there is nothing to close.
  }
}
