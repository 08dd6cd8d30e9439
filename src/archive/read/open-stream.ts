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

export interface CurrentKey {
  stored: StoredKey;
  secret: Buffer | undefined;
  /** It has opened a fragment. */
  proved?: boolean;
  /** The caller gave it. It is stored only in the frame that the dump is read in. */
  ofOlderDump?: boolean;
}

/** What a start block and its key say about a stream. */
export class StreamInfo {
  /** With the real name and extra, if those are hidden and the key is open. */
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

  /** It is encrypted, but the archive holds its key in the clear. */
  get underPlainKey(): boolean {
    return this.key?.stored.plain !== undefined && !this.key.ofOlderDump;
  }

  get recipients(): string[] {
    return this.key?.stored.recipients ?? [];
  }
}

/** The current stream's bytes as its data blocks hold them. They end after its checksum. */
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

  /** The stages read ahead. Await this before the scanner goes on, to take it from them. */
  leave(): Promise<unknown> | undefined {
    this.isLeft = true;
    return this.ended ? undefined : this.reading?.catch(() => undefined);
  }

  async skipRest(): Promise<void> {
    await this.leave();
    await this.advance(undefined);
  }

  /** Copies a stream that is in view, and gives where it ends. A fault is kept in `failure`. */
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

/** The stream that a cursor stands at. As `Batches`, it gives what is unread of the checked content. */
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
   * Undefined unless the large-file fast path suits this stream. The function opens as much of it as
   * that can, into `output` if one is given, and iterating gives the rest.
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

  /** The content with the encryption taken off, but not the compression. */
  decrypted(stored: Source = this.stored): Source {
    const opened = this.opened(stored);
    return opened ? joined(opened) : stored;
  }

  /** The stored size, if it is at most `limit`. Then `stored.takeInView` can give those bytes. */
  bringIntoView(limit: number): Promise<number | undefined> | undefined {
    return this.content ? undefined : this.scanner.bringStreamIntoView(limit);
  }

  /** The content of a short, sound stream. Any other gives its batches. */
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

  /** The content of the bytes that were taken from view, and then any fault that came after them. */
  contentOf(stored: Buffer): AsyncGenerator<Buffer, void> {
    const { failure } = this.stored;
    return this.openContent(sourceOf(stored, failure && { read: () => Promise.reject(failure) }));
  }

  /** Passes over what is unread, and gives the stream's stored size. */
  async finish(): Promise<number> {
    await this.stored.skipRest();
    return this.scanner.storedSize;
  }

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
    // A few stored bytes can expand for minutes, so the output must yield too.
    return batchesOf(this.control ? controlled(content, this.control, false) : content);
  }
}

const decrypted = lazy(() => allocateForIo(GROUP_BUFFER_SIZE));
const expanded = lazy(() => allocateForIo(GROUP_SIZE));

/**
 * A small stream's content, opened with no stages and on any thread, and valid until the next call.
 * Gives undefined or throws if it is damaged or too large; `OpenStream.contentOf` then tells which.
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
