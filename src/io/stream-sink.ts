import type { WritableStream } from "node:stream/web";
import { EstreamError, ioError } from "../errors.js";
import type { Sink } from "./output.js";

/** A Node writable stream or a web WritableStream. */
export type Destination = NodeJS.WritableStream | Pick<WritableStream<Uint8Array>, "getWriter">;

export interface StreamSink extends Sink {
  /** Lets go of the stream, and ends it if `end`. */
  finish(end: boolean): Promise<void>;
}

type Done = (error?: Error | null) => void;

/** Lends chunks to a Node stream, which suits only one that is done with them when it calls back. */
export class NodeStreamSink implements Sink {
  private failure: Error | undefined;
  private pending: Done | undefined;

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
    if (end) await this.call((done) => this.stream.end(done));
    this.stream.off("error", this.fail).off("close", this.onClose);
  }

  private readonly fail = (error: Error): void => {
    this.failure ??= error;
    this.pending?.(this.failure);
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

function cannotWrite(error: unknown): never {
  throw ioError("cannot write to the output", error);
}

/** A sink for a caller's stream. It gets copies, which it may keep. */
export function sinkFor(destination: Destination): StreamSink {
  if (typeof destination === "object" && destination !== null) {
    if ("getWriter" in destination) {
      const writer = destination.getWriter();
      return {
        write: (chunks) => writer.write(Buffer.concat(chunks)).catch(cannotWrite),
        finish: async (end) => (end ? writer.close().catch(cannotWrite) : writer.releaseLock()),
      };
    }
    if (typeof destination.write === "function") {
      const sink = new NodeStreamSink(destination, "the output");
      const standard = destination === process.stdout || destination === process.stderr;
      return {
        write: (chunks) => sink.write([Buffer.concat(chunks)]),
        finish: (end) => sink.finish(end && !standard),
      };
    }
  }
  throw new EstreamError("usage", "the output must be a Node writable or a web WritableStream");
}
