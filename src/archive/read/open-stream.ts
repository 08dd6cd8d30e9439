import { plaintextSize } from "../../codec/cipher.js";
import { Decompressor } from "../../codec/decompress.js";
import { runWhole, SioBatches } from "../../codec/sio.js";
import type { StreamStart } from "../../format/blocks.js";
import { HIDDEN_NAME, revealLabel } from "../../format/data-key.js";
import { type Batches, BatchSource, PlainBatches } from "../../io/batches.js";
import { allocateForIo, BATCH_SIZE, BUFFER_SIZE } from "../../io/buffer-pool.js";
import { controlled, type JobControl } from "../../io/job-control.js";
import type { Output } from "../../io/output.js";
import { BytesSource, END, type Pause, type Source, WAIT } from "../../io/source.js";
import { lazy } from "../../lazy.js";
import { bytesToText } from "../../text/bytes.js";
import { quote } from "../../text/messages.js";
import type { StoredKey } from "../stored-key.js";
import { noKeyError } from "./keyring.js";
import type { Scanner } from "./scanner.js";

export interface CurrentKey {
  stored: StoredKey;
  secret: Buffer | undefined;
  /** It has opened a fragment. */
  proved?: boolean;
}

/** What a start block and its key say about a stream. */
export class StreamInfo {
  /** With the real name and extra, if those are hidden and the key is open. */
  readonly start: StreamStart;
  readonly name: string;
  readonly hidden: boolean;

  /** Throws if a hidden name does not authenticate. */
  constructor(
    start: StreamStart,
    readonly offset: number,
    /** Set for an encrypted stream. */
    readonly key: CurrentKey | undefined,
  ) {
    this.hidden = key !== undefined && HIDDEN_NAME.marks(start.extra);
    const secret = this.hidden ? key?.secret : undefined;
    this.start = secret ? { ...start, ...revealLabel(start, secret, start.nonce!) } : start;
    this.name = bytesToText(this.start.name);
  }

  get locked(): boolean {
    return this.key !== undefined && this.key.secret === undefined;
  }

  get recipients(): string[] {
    return this.key?.stored.recipients ?? [];
  }
}

/** The current stream's bytes as its data blocks hold them. END comes after its checksum. */
export class StoredBytes implements Source {
  ended = false;
  failure: Error | undefined;

  constructor(private readonly scanner: Scanner) {}

  read(target: Buffer, start: number, length: number): number {
    const reached = this.advance(true);
    return reached ?? this.scanner.readPayload(target, start, length);
  }

  /** Passes over the rest. */
  skipRest(): Pause {
    return this.advance(false) ?? END;
  }

  wait(): Promise<void> {
    return this.scanner.wait();
  }

  private advance(stopAtData: boolean): Pause | undefined {
    if (this.failure) throw this.failure;
    try {
      while (!this.ended) {
        if (stopAtData && this.scanner.dataLeft > 0) return undefined;
        const block = this.scanner.next();
        if (block === WAIT) return WAIT;
        this.ended = block === END || block.kind === "end";
      }
      return END;
    } catch (error) {
      throw (this.failure = error as Error);
    }
  }
}

/** The stream that a cursor stands at. As `Batches`, it gives the checked, original content. */
export class OpenStream extends StreamInfo implements Batches {
  readonly stored: StoredBytes;
  private content: Batches | undefined;

  constructor(
    readonly scanner: Scanner,
    start: StreamStart,
    offset: number,
    key: CurrentKey | undefined,
    private readonly control: JobControl | undefined,
  ) {
    super(start, offset, key);
    this.stored = new StoredBytes(scanner);
  }

  take(): Buffer | Pause {
    const content = (this.content ??= this.openContent(this.stored));
    try {
      const batch = content.take();
      if (this.key && batch !== WAIT) this.key.proved = true;
      return batch;
    } catch (error) {
      throw this.locate(error);
    }
  }

  wait(): Promise<void> {
    return (this.content ?? this.stored).wait();
  }

  /**
   * Undefined unless the large-file fast path suits this stream. The function opens as much of it as
   * that can, into `output` if one is given, and `take` gives the rest.
   */
  fastPath(): ((output?: Output) => Promise<void>) | undefined {
    const { scanner, key, start } = this;
    if (this.content || start.compressed || !start.nonce || !key?.secret) return undefined;
    const ranges = scanner.openingRanges();
    if (!ranges) return undefined;
    return async (output) => {
      const rest = (this.content = this.opened(this.stored)!);
      const count = await scanner.passRanges((sum) => rest.startWith(ranges, sum, output));
      if (count > 0) key.proved = true;
    };
  }

  /** The content with the encryption taken off, but not the compression. */
  decrypted(stored: Source = this.stored): Source {
    const opened = this.opened(stored);
    return opened ? new BatchSource(opened) : stored;
  }

  /** The stored size, if it is at most `limit` and the whole stream can be read without waiting. */
  sizeAtHand(limit: number): number | undefined {
    return this.scanner.parser.sizeInView(limit);
  }

  /**
   * Copies the stored bytes that `sizeAtHand` has counted, and gives where they end. They are still
   * to be opened: by `openWhole`, or by `contentOf`. A fault after them, such as the checksum's, comes
   * from `contentOf` and from the cursor.
   */
  takeStored(target: Buffer, start: number, size: number): number {
    let end = start;
    try {
      for (let read; (read = this.stored.read(target, end, start + size - end || 1)) !== END;) {
        if (read === WAIT) throw new Error("a stream that was at hand is not");
        end += read;
      }
    } catch (error) {
      if (error !== this.stored.failure) throw error;
    }
    return end;
  }

  /** The content of a short, sound stream, valid until the next is read. Any other gives its batches. */
  readWhole(limit: number): Buffer | Batches {
    const { nonce, compressed } = this.start;
    const size = compressed ? undefined : this.sizeAtHand(limit);
    if (size === undefined) return this;
    const memory = Buffer.allocUnsafe(size);
    const stored = memory.subarray(0, this.takeStored(memory, 0, size));
    if (this.stored.failure) return this.contentOf(stored);
    return openWhole(stored, this.key?.secret, nonce, false) ?? this.contentOf(stored);
  }

  /** The content of the bytes that `takeStored` gave. */
  contentOf(stored: Buffer): Batches {
    return this.openContent(new BytesSource(stored, () => this.stored.skipRest()));
  }

  /** Passes over what is unread, and gives the stream's stored size. */
  async finish(): Promise<number> {
    while (this.stored.skipRest() === WAIT) await this.stored.wait();
    return this.scanner.storedSize;
  }

  locate(error: unknown): unknown {
    return this.scanner.locate(
      error,
      this.offset,
      `which starts at byte ${this.offset}`,
      this.start.name,
    );
  }

  private opened(stored: Source): SioBatches | undefined {
    if (!this.key || !this.start.nonce) return undefined;
    if (!this.key.secret) throw noKeyError(quote(this.name), this.recipients);
    return new SioBatches("open", stored, this.key.secret, this.start.nonce);
  }

  private openContent(stored: Source): Batches {
    if (!this.start.compressed) return this.opened(stored) ?? new PlainBatches(stored);
    // A few stored bytes can expand for minutes, so the output must yield too.
    const expanded = new Decompressor(this.decrypted(stored));
    return new PlainBatches(this.control ? controlled(expanded, this.control, false) : expanded);
  }
}

// The fast path for reading a small stream: all at once, with no stages and on any thread.

const decrypted = lazy(() => allocateForIo(BUFFER_SIZE));
const expanded = lazy(() => allocateForIo(2 * BATCH_SIZE));

function expandWhole(packed: Buffer): Buffer | undefined {
  const source = new Decompressor(new BytesSource(packed));
  const target = expanded();
  for (let size = 0; size < target.length;) {
    const read = source.read(target, size, target.length - size);
    if (read === END) return target.subarray(0, size);
    size += read;
  }
  return undefined;
}

/**
 * A stream's content, valid until the next call. Gives undefined or throws if it is damaged or too
 * large; `OpenStream.contentOf` then tells which.
 */
export function openWhole(
  stored: Buffer,
  secret: Buffer | undefined,
  nonce: Buffer | undefined,
  compressed: boolean,
): Buffer | undefined {
  if (nonce && !runWhole(false, secret!, nonce, stored, decrypted())) return undefined;
  const plain = nonce ? decrypted().subarray(0, plaintextSize(stored.length)) : stored;
  return compressed ? expandWhole(plain) : plain;
}
