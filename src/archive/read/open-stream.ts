// One stream of an archive that is being read. StreamInfo is what its start block says, and OpenStream
// adds its content, which it decrypts and decompresses.
import { plaintextSize } from "../../codec/cipher.js";
import { decompress, decompressWhole } from "../../codec/decompress.js";
import { BadFragment, runRanges, runWhole, sio } from "../../codec/sio.js";
import { attempt, EstreamError } from "../../errors.js";
import type { StreamStart } from "../../format/blocks.js";
import { checkMarkers } from "../../format/damaged-markers.js";
import { HIDDEN_NAME, revealLabel } from "../../format/data-key.js";
import { readMembers, type StreamMember } from "../../format/members.js";
import { type Batches, batchesOf, joined } from "../../io/batches.js";
import { allocateForIo, GROUP_BUFFER_SIZE, GROUP_SIZE, release } from "../../io/buffer-pool.js";
import { controlled, type JobControl } from "../../io/job-control.js";
import type { Output } from "../../io/output.js";
import { type Source, sourceOf } from "../../io/source.js";
import { lazy } from "../../runtime.js";
import { bytesToText, copyBytes } from "../../text/bytes.js";
import { quote } from "../../text/messages.js";
import type { StoredKey } from "../stored-key.js";
import { noKeyError } from "./keyring.js";
import { olderDumpFault } from "./legacy.js";
import type { Scanner } from "./scanner.js";

/** The data key that the following encrypted streams use. */
export interface CurrentKey {
  stored: StoredKey;
  /** The key's bytes, or undefined while it is locked. */
  secret: Buffer | undefined;
  /** Whether the key has decrypted a fragment, which shows that it is the streams' real key. */
  proved?: boolean;
  /**
   * Whether this is the key of an older MinIO dump. The caller supplied it, and the file does not hold
   * it, although it appears as a plain key in the blocks that we wrap around such a dump to read it.
   */
  ofOlderDump?: boolean;
}

/** What a start block and its key say about a stream. */
export class StreamInfo {
  /** The start block. If the name and extra are hidden and the key is open, it has the real ones. */
  readonly start: StreamStart;
  readonly name: string;
  readonly hidden: boolean;
  /** The files, folders and symlinks in the stream. While `namesUnknown` is true, one member stands for them all. */
  readonly members: StreamMember[];
  /** The names of all members, in order. */
  readonly names: string[];
  /** The exact length that the content must have. Undefined if a single member is all of the content. */
  readonly contentSize: number | undefined;

  /** Throws if a marker is damaged, a hidden name does not authenticate, or a group's table is invalid. */
  constructor(
    start: StreamStart,
    readonly offset: number,
    /** Set for an encrypted stream. */
    readonly key: CurrentKey | undefined,
  ) {
    checkMarkers(start);
    this.hidden = key !== undefined && HIDDEN_NAME.marks(start.extra);
    const secret = this.hidden ? key?.secret : undefined;
    this.start = secret ? { ...start, ...revealLabel(start, secret, start.nonce!) } : start;
    this.name = bytesToText(this.start.name);
    const list = readMembers(this.name, this.start.extra);
    this.members = list.members;
    this.names = list.names;
    this.contentSize = list.contentSize;
  }

  /** Whether the names are hidden under a locked key. The stream's name is then only its number. */
  get namesUnknown(): boolean {
    return this.hidden && this.locked;
  }

  get locked(): boolean {
    return this.key !== undefined && this.key.secret === undefined;
  }

  /** Whether the stream is encrypted with a key that the archive stores unencrypted. */
  get underPlainKey(): boolean {
    return this.key?.stored.plain !== undefined && !this.key.ofOlderDump;
  }

  get recipients(): string[] {
    return this.key?.stored.recipients ?? [];
  }
}

/**
 * The current stream's bytes as its data blocks hold them, still encrypted and compressed. The source
 * ends only once the stream's checksum has been checked.
 */
export class StoredBytes implements Source {
  ended = false;
  failure: Error | undefined;
  private reading: Promise<number> | undefined;
  private isLeft = false;

  constructor(private readonly scanner: Scanner) {}

  read(into: Buffer): Promise<number> {
    if (this.isLeft) return Promise.reject(new EstreamError("usage", "the stream was passed over"));
    return (this.reading = this.advance(into));
  }

  /**
   * Refuses further reads, and returns a promise for any read that is under way. Decryption and
   * decompression read ahead, so await this before using the scanner for anything else.
   */
  leave(): Promise<unknown> | undefined {
    this.isLeft = true;
    return this.ended ? undefined : this.reading?.catch(() => undefined);
  }

  async skipRest(): Promise<void> {
    await this.leave();
    await this.advance(undefined);
  }

  /**
   * Copies the stored bytes of a stream that is in view to `target`, from `start` on, and returns
   * where they end. A fault is not thrown, but kept in `failure`.
   */
  takeInView(target: Buffer, start: number): number {
    let end = start;
    try {
      this.scanner.passStreamInView((data) => (end += copyBytes(data, target, end)));
      this.ended = true;
    } catch (error) {
      this.failure = error as Error;
    }
    return end;
  }

  private async advance(into: Buffer | undefined): Promise<number> {
    const { scanner } = this;
    if (this.failure) throw this.failure;
    try {
      while (!this.ended) {
        if (into && scanner.dataLeft > 0) return await scanner.readPayload(into);
        const block = await scanner.next();
        this.ended = !block || block.kind === "end";
      }
      return 0;
    } catch (error) {
      throw (this.failure = error as Error);
    }
  }
}

/** Up to this stored size, a stream is checked in one piece. */
const SMALL_STREAM = 64 << 10;

const NOTHING_LEFT: AsyncIterator<Buffer, void> = {
  next: () => Promise.resolve({ done: true, value: undefined }),
};

/**
 * The stream that a cursor has reached. Iterating it yields the content that is still unread, in
 * checked batches.
 */
export class OpenStream extends StreamInfo implements Batches {
  readonly stored: StoredBytes;
  private content: AsyncIterator<Buffer, void> | undefined;
  private failure: Error | undefined;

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

  [Symbol.asyncIterator](): AsyncIterator<Buffer, void> {
    return { next: () => this.next() };
  }

  /**
   * Returns a function that decrypts most of a large stream in ranges, on several threads, or
   * undefined if this stream does not allow that. The function writes to `output`, if given. Iterate
   * the stream afterwards for the rest of the content.
   */
  fastPath(): ((output?: Output) => Promise<void>) | undefined {
    const { scanner, key } = this;
    const [secret, { nonce, compressed }] = [key?.secret, this.start];
    const ranges = !this.content && !compressed && nonce && secret && scanner.decryptingRanges();
    if (!ranges) return undefined;
    return async (output) => {
      const count = await scanner.passRanges((checksum) =>
        runRanges(ranges, { key: secret, nonce, checksum }, output),
      );
      this.content = sio("decrypt", this.stored, secret, nonce, count);
    };
  }

  /** Returns the stream's bytes decrypted, but not decompressed. */
  decrypted(stored: Source = this.stored): Source {
    const opened = this.opened(stored);
    return opened ? joined(opened) : stored;
  }

  /**
   * Reads ahead until the whole stream is in the parser's buffer, or "in view", so that
   * `stored.takeInView` can copy it. Returns its stored size, or undefined if that is more than
   * `limit` or reading has begun.
   */
  bringIntoView(limit: number): Promise<number | undefined> | undefined {
    return this.content ? undefined : this.scanner.bringStreamIntoView(limit);
  }

  /**
   * Returns the whole content of an undamaged stream of up to `limit` stored bytes. Otherwise it
   * returns the stream itself, to be iterated.
   */
  async readWhole(limit: number): Promise<Buffer | Batches> {
    const { key, start } = this;
    const size = await this.bringIntoView(limit);
    if (size === undefined) return this;
    const stored = Buffer.allocUnsafe(size);
    this.stored.takeInView(stored, 0);
    const whole =
      !this.stored.failure &&
      attempt(() => openWhole(stored, key?.secret, start.nonce, start.compressed));
    if (whole && key) key.proved = true;
    this.content = whole ? NOTHING_LEFT : this.contentOf(stored);
    return whole ? Buffer.from(whole) : this;
  }

  /** Reads and checks the unread content, and drops it. Returns the number of bytes that it read. */
  async discardContent(): Promise<number> {
    const whole = await this.readWhole(SMALL_STREAM);
    if (Buffer.isBuffer(whole)) return whole.length;
    const fastPath = this.fastPath();
    await fastPath?.();
    let size = 0;
    for await (const batch of this) {
      size += batch.length;
      release(batch);
    }
    return fastPath ? plaintextSize(this.scanner.storedSize) : size;
  }

  /**
   * Yields the content of the bytes that `stored.takeInView` copied, and then throws any fault that it
   * met.
   */
  contentOf(stored: Buffer): AsyncGenerator<Buffer, void> {
    const { failure } = this.stored;
    return this.openContent(sourceOf(stored, failure && { read: () => Promise.reject(failure) }));
  }

  /** Skips what is unread, and returns the stream's stored size. */
  async finish(): Promise<number> {
    await this.stored.skipRest();
    return this.scanner.storedSize;
  }

  /** Returns `error` with this stream's name and offset added to its message. */
  locate(error: unknown): unknown {
    const { offset, start, key } = this;
    if (key?.ofOlderDump && error instanceof BadFragment) return olderDumpFault(error);
    return this.scanner.locate(error, offset, `which starts at byte ${offset}`, start.name);
  }

  private async next(): Promise<IteratorResult<Buffer, void>> {
    if (this.failure) throw this.failure;
    const content = (this.content ??= this.openContent(this.stored));
    try {
      const step = await content.next();
      if (this.key) this.key.proved = true;
      return step;
    } catch (error) {
      throw (this.failure = this.locate(error) as Error);
    }
  }

  private opened(stored: Source): AsyncGenerator<Buffer, void> | undefined {
    if (!this.key || !this.start.nonce) return undefined;
    if (!this.key.secret) throw noKeyError(quote(this.name), this.recipients);
    return sio("decrypt", stored, this.key.secret, this.start.nonce);
  }

  private openContent(stored: Source): AsyncGenerator<Buffer, void> {
    if (!this.start.compressed) return this.opened(stored) ?? batchesOf(stored);
    const content = joined(decompress(this.decrypted(stored)));
    // A few stored bytes can take minutes to expand, so reading the output must also let the event
    // loop turn and the job be cancelled.
    return batchesOf(this.control ? controlled(content, this.control, false) : content);
  }
}

const decrypted = lazy(() => allocateForIo(GROUP_BUFFER_SIZE));
const expanded = lazy(() => allocateForIo(GROUP_SIZE));

/**
 * Decrypts and decompresses a short stream at once, on any thread. The result is valid until the next
 * call. If the stream is damaged or too large, this returns undefined or throws; use
 * `OpenStream.contentOf` then, which reads a large stream and reports damage properly.
 */
export function openWhole(
  stored: Buffer,
  secret: Buffer | undefined,
  nonce: Buffer | undefined,
  compressed: boolean,
): Buffer | undefined {
  if (nonce && !runWhole(false, secret!, nonce, stored, decrypted())) return undefined;
  const plain = nonce ? decrypted().subarray(0, plaintextSize(stored.length)) : stored;
  return compressed ? decompressWhole(plain, expanded()) : plain;
}
