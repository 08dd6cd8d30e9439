// The library's `Writer`, which writes an archive from a caller's streams. It checks options and the
// order of calls, and leaves the blocks to `Builder`.
import type { KeyObject } from "node:crypto";
import { CHECKSUM_NAMES, type ChecksumName, prepareSums } from "../../codec/checksums.js";
import { codecFrom, type CompressionOptions } from "../../codec/compress.js";
import { EstreamError } from "../../errors.js";
import {
  closeInput,
  closeOutput,
  type Destination,
  type Input,
  IterableSource,
  sinkFor,
  type StreamSink,
} from "../../io/caller-streams.js";
import { Output } from "../../io/output.js";
import { type Source, sourceOf } from "../../io/source.js";
import { type OtherRecipients, Recipients } from "../../keys/recipients.js";
import { type KeyInput, type KeyInputs, requireKeys } from "../../keys/select.js";
import { asBuffer, EMPTY, textToBytes } from "../../text/bytes.js";
import { quote } from "../../text/messages.js";
import { accepting, checkOptionNames } from "../options.js";
import { KeyStore } from "../stored-key.js";
import { Builder } from "./builder.js";
import type { StreamPlan } from "./stream-encoder.js";

/** Each of these may be set for the whole archive, and for one stream. */
interface StreamDefaults extends CompressionOptions {
  /** Default "xxh64". madmin-go before v4.10.1 does not read "xxh3". */
  checksum?: ChecksumName;
  /** Encrypt the names and extras of encrypted streams. */
  hideNames?: boolean;
}

export interface WriterOptions extends StreamDefaults {
  /** Default true. Without the seal, nothing protects names, extras or the order of streams. */
  seal?: boolean;
  /**
   * Add an index, so that one stream can be read cheaply. An index needs the seal, and some memory for
   * each stream.
   */
  index?: boolean;
  /** An Ed25519 or RSA private key to sign the seal with. */
  sign?: KeyInput;
  /** Whether `close` and `abort` end the output. Default true. */
  end?: boolean;
}

export interface StreamOptions extends StreamDefaults {
  /** Metadata. Like the name, it is readable by anyone unless `hideNames` is set. */
  extra?: Uint8Array;
  /** Default true. */
  encrypt?: boolean;
}

/**
 * Returns the private key in `input`, or undefined if there is no input. Throws unless it holds exactly
 * one key.
 */
export function signingKeyFrom(input: KeyInputs | undefined): KeyObject | undefined {
  if (input === undefined) return undefined;
  const keys = requireKeys(input, "sign");
  if (keys.length === 1) return keys[0];
  throw new EstreamError("bad-key", `found ${keys.length} signing keys, but an archive takes one`);
}

/** Returns the key that signs the seal, if any. Throws if the options ask for a signature but no seal. */
export function sealingKey({ sign, seal }: WriterOptions): KeyObject | undefined {
  if (sign !== undefined && seal === false) {
    throw new EstreamError("usage", "a signature needs the seal");
  }
  return signingKeyFrom(sign);
}

/** Returns the format's number for a checksum, and throws a usage error for an unknown name. */
export function checksumType(name: ChecksumName = "xxh64"): number {
  const type = CHECKSUM_NAMES.indexOf(name);
  if (type < 0) throw new EstreamError("usage", `unknown checksum ${quote(String(name))}`);
  return type;
}

function bytesOf(value: string | Uint8Array, what: string): Buffer {
  if (typeof value === "string") return textToBytes(value);
  if (value instanceof Uint8Array) return asBuffer(value);
  throw new EstreamError("usage", `a stream's ${what} must be a string or bytes`);
}

/** Writes an archive. Await each call before the next, and end with `close` or `abort`. */
export class Writer {
  readonly #options: WriterOptions;
  readonly #sink: StreamSink;
  readonly #output: Output;
  readonly #builder: Builder;
  #streaming: Source | undefined;
  readonly #keyStore = new KeyStore();
  /**
   * Resolves once every `addKey` so far has ended. Streams wait for it, even if the caller did not
   * await `addKey`.
   */
  #keysAdded = Promise.resolve();
  #closed = false;
  #aborted = false;

  constructor(output: Destination, options: WriterOptions = {}) {
    const signingKey = accepting(
      () => {
        checkOptionNames(options, "WriterOptions");
        checksumType(options.checksum);
        codecFrom(options);
        if (options.index && options.seal === false)
          throw new EstreamError("usage", "an index needs the seal");
        return sealingKey(options);
      },
      () => closeOutput(output, options),
    );
    this.#options = options;
    this.#sink = sinkFor(output);
    this.#output = new Output(this.#sink, (failure) => this.#interrupt(failure));
    this.#builder = new Builder(this.#output, {
      seal: options.seal ?? true,
      signingKey,
      index: options.index,
    });
  }

  /**
   * Starts a new data key for the streams that follow. Each recipient in `recipients` or `others` can
   * open it alone.
   */
  async addKey(recipients: KeyInputs, others: OtherRecipients = {}): Promise<void> {
    this.#checkIdle();
    checkOptionNames(others, "OtherRecipients");
    await this.#addKey(new Recipients(recipients, others));
  }

  /**
   * Starts a new data key that is stored unencrypted, so anyone can read the streams until
   * `replaceKeys` wraps it.
   */
  async addPlainKey(): Promise<void> {
    this.#checkIdle();
    await this.#addKey(undefined);
  }

  /** Writes one whole stream. If `content` fails on the way, only `abort` can follow. */
  async addStream(
    name: string | Uint8Array,
    content: Input | string,
    options: StreamOptions = {},
  ): Promise<void> {
    const plan = accepting(
      () => this.#planStream(name, options),
      () => closeInput(content),
    );
    const whole = typeof content === "string" || content instanceof Uint8Array;
    const source = whole ? sourceOf(bytesOf(content, "content")) : new IterableSource(content);
    this.#streaming = source;
    try {
      await this.#keysAdded;
      await prepareSums();
      await this.#output.drain();
      await this.#builder.addStream(plan, source);
    } finally {
      this.#interrupt();
      this.#streaming = undefined;
    }
  }

  /** Writes the seal and the EOF block. Without this, readers refuse the archive as cut short. */
  async close(): Promise<void> {
    this.#checkIdle();
    this.#closed = true;
    await this.#finish(this.#keysAdded.then(() => this.#builder.finish()));
  }

  /**
   * Ends the archive with an error block, so that readers fail with `writer-error`. The reason is
   * not encrypted. Allowed at any point, and does nothing once the writer is closed.
   */
  async abort(reason: string | Error): Promise<void> {
    if (this.#closed) return;
    this.#closed = this.#aborted = true;
    const written = this.#builder.fail(reason instanceof Error ? reason.message : String(reason));
    this.#interrupt();
    await this.#finish(written);
  }

  async #addKey(recipients: Recipients | undefined): Promise<void> {
    const added = this.#keysAdded.then(async () => {
      const key = await this.#keyStore.newKey((await recipients?.wrappers()) ?? []);
      if (this.#aborted) throw new EstreamError("usage", "the archive was aborted");
      this.#builder.useKey(key);
    });
    this.#keysAdded = added;
    // On failure, streams that are already waiting fail too, or they would use the previous key.
    // Later calls may go on, as the caller has then seen the error.
    await added.finally(() => {
      if (this.#keysAdded === added) this.#keysAdded = Promise.resolve();
    });
    await this.#output.drain();
  }

  async #finish(written: Promise<void>): Promise<void> {
    const end = this.#options.end ?? true;
    try {
      await written;
    } catch (error) {
      this.#sink.drop(end);
      throw error;
    }
    await this.#sink.finish(end);
  }

  #planStream(name: string | Uint8Array, options: StreamOptions): StreamPlan {
    this.#checkIdle();
    checkOptionNames(options, "StreamOptions");
    const encrypt = options.encrypt ?? true;
    return {
      name: bytesOf(name, "name"),
      extra: bytesOf(options.extra ?? EMPTY, "extra"),
      checksumType: checksumType(options.checksum ?? this.#options.checksum),
      encrypt,
      hideName: options.hideNames ?? (encrypt && (this.#options.hideNames ?? false)),
      compress: codecFrom(options, this.#options),
    };
  }

  #interrupt(reason?: EstreamError): void {
    if (this.#streaming instanceof IterableSource) this.#streaming.close(reason);
  }

  #checkIdle(): void {
    if (this.#closed) throw new EstreamError("usage", "the writer is closed");
    if (this.#streaming) {
      throw new EstreamError("usage", "another stream is still being written", {
        hint: "await addStream before the next call",
      });
    }
    if (this.#builder.inStream) {
      throw new EstreamError(
        "usage",
        "a stream failed half way, so the archive cannot be finished",
        {
          hint: "call abort",
        },
      );
    }
  }
}
