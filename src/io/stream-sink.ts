import type { WritableStream } from "node:stream/web";
import { EstreamError, ioError } from "../errors.js";
import { ownCopy } from "../text/bytes.js";
import type { Sink } from "./output.js";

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
