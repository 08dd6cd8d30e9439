import type { ReadableStream, WritableStream } from "node:stream/web";
import { EstreamError, ioError } from "../errors.js";
import { asBuffer, ownCopy } from "../text/bytes.js";
import { joined } from "./batches.js";
import { JobControl } from "./job-control.js";
import type { Sink } from "./output.js";
import type { Source } from "./source.js";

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

  /** A read that has not ended yet fails from here on, with `reason` if there is one. */
  close(reason?: EstreamError): void {
    if (this.ended) return;
    this.ended = true;
    this.control.stop(reason ?? new EstreamError("usage", `${this.label} was closed`));
    // Not awaited: an iterator that is stuck in `next` would never answer.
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

/** A Node writable stream or a web WritableStream. */
export type Destination = NodeJS.WritableStream | Pick<WritableStream<Uint8Array>, "getWriter">;

export interface StreamSink extends Sink {
  /** Lets go of the stream, and ends it if `end`. */
  finish(end: boolean): Promise<void>;
  /** As `finish`, but at once, whatever the stream has yet to write. */
  drop(end: boolean): void;
}

type Done = (error?: Error | null) => void;

/** Lends chunks to a Node stream, which suits only one that is done with them when it calls back. */
export class NodeStreamSink implements StreamSink {
  private failure: Error | undefined;
  private pending: Done | undefined;
  private onFailure: ((failure: EstreamError) => void) | undefined;

  constructor(
    private readonly stream: NodeJS.WritableStream,
    private readonly label: string,
  ) {
    // Some streams never call back once they have failed or their peer has left.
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

/** A sink for a caller's stream. It gets copies, which it may keep. */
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

/** Lets go of an output that a refused call will not write to. */
export function closeOutput(output: unknown, options: { end?: boolean } | undefined): void {
  if (options?.end === false) return;
  try {
    sinkFor(output as Destination)
      .finish(true)
      .catch(() => undefined);
  } catch {
    // It is no output, so there is nothing to close.
  }
}
