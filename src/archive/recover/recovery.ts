// Reads a damaged archive for `unpack --salvage` and `debug`. After each fault it searches for the next
// block that belongs to the archive, and goes on from there.
import { decryptsFirstFragment, ENCRYPTED_FRAGMENT_SIZE } from "../../codec/cipher.js";
import { EstreamError, isArchiveFault } from "../../errors.js";
import { type Block, MAX_BUFFERED_BLOCK, MAX_RECIPIENTS_PER_KEY } from "../../format/blocks.js";
import { HEADER } from "../../format/encode.js";
import type { InputWindow } from "../../format/window.js";
import { type Source, type Stored, storedBytes } from "../../io/source.js";
import { startsWith } from "../../text/bytes.js";
import { Cursor, type CursorOptions, forEachStream } from "../read/cursor.js";
import type { Keyring } from "../read/keyring.js";
import type { CurrentKey, OpenStream } from "../read/open-stream.js";
import { type ByteRange, NestedArchives } from "./nested-archives.js";
import { firstData, holdsBlock, ResyncSearch } from "./resync-points.js";

const MAX_KNOWN_KEYS = 16;
/**
 * A search goes back and reads some bytes again. In all, it may repeat REPEAT_ALLOWANCE bytes plus
 * REPEAT_FACTOR times the bytes read so far, so that no damage can make the time quadratic.
 */
const REPEAT_FACTOR = 8;
const REPEAT_ALLOWANCE = 64 << 20;

interface RecoveryOptions extends Pick<
  CursorOptions,
  "signers" | "control" | "onBlock" | "onKey" | "hashAll"
> {
  /**
   * Receives each fault that loses no stream, such as a seal that does not match. If it is given, recovery
   * also looks for blocks with a damaged length, and for streams whose key block is lost.
   */
  onFault?: (fault: EstreamError) => void;
  /**
   * Called with a range of bytes whose streams have turned out to belong to an archive stored inside this
   * one.
   */
  onForeign: (range: ByteRange) => void;
  /** Called with the offset at which a second copy of this archive begins. */
  onRestart?: (offset: number) => void;
}

/** The bytes that a search passed over, and whether there is more to read after them. */
export type Gap = ByteRange & { found: boolean };

interface RecoveryVisitor {
  read(stream: OpenStream): Promise<void>;
  /** Decides whether to carry straight on after a fault that still leaves the next block readable. */
  passes?: (fault: EstreamError) => boolean;
  /**
   * Receives every other fault. It may call `search` to move to the next readable block, and it returns
   * whether to go on reading.
   */
  stopped(fault: EstreamError, search: () => Promise<Gap>): Promise<boolean>;
}

/** A cursor that can find its way again after damage. */
export class Recovery {
  cursor!: Cursor;
  readonly nesting: NestedArchives;
  private source!: RewindableSource;
  private search!: ResyncSearch;
  /**
   * The offset from which a search starts. It lies before the fault, because a block with a damaged length
   * may have swallowed good blocks on the way.
   */
  private anchor = 0;
  /** The end of the last block that is known to be sound. */
  private soundUntil = 0;
  /**
   * The offsets of the keys and streams that have been read since `anchor`. A search must not stop at
   * those again.
   */
  private readonly tried = new Set<number>();
  private latest: Block | undefined;
  private sawContent = false;
  private inCiphertext = false;
  private lostKey = false;
  /**
   * The last EOF block had an empty body, as a real one has. One flipped bit can turn another block's id
   * into that of EOF, but that block would still have a body.
   */
  private sawRealEof = false;
  private repeated = 0;
  /** The data keys that have been opened, with the most recent first. */
  private knownKeys: CurrentKey[] = [];
  private readonly outerKeys = new WeakSet<Buffer>();

  private constructor(private readonly options: RecoveryOptions) {
    this.nesting = new NestedArchives(options.onForeign, options.onRestart);
  }

  static async open(source: Source, keyring: Keyring, options: RecoveryOptions): Promise<Recovery> {
    const recovery = new Recovery(options);
    recovery.cursor = await Cursor.open(source, keyring, {
      ...options,
      through: (archive) => (recovery.source = new RewindableSource(archive)),
      onBlock: (block, payloadSize) => recovery.onBlock(block, payloadSize),
      onKey: (key) => recovery.onKey(key),
      keyFor: options.onFault && ((nonce, latest) => recovery.keyFor(nonce, latest)),
      onSealFault: options.onFault,
      onKeyFault: options.onFault,
    });
    recovery.search = new ResyncSearch(recovery.window);
    return recovery;
  }

  /** Reads to the archive's end, and searches for a way on after each fault. */
  async run(visitor: RecoveryVisitor): Promise<void> {
    const { cursor, nesting } = this;
    for (;;) {
      try {
        await forEachStream(cursor, (stream) => visitor.read(stream), visitor.passes);
        return nesting.end(cursor.scanner.sawEof ? "the last EOF block" : "fault");
      } catch (error) {
        if (!isArchiveFault(error)) throw error;
        await cursor.leaveStream();
        if (!(await visitor.stopped(error, () => this.resume()))) return;
      }
    }
  }

  /** Call this when a stream has been read to its end, so that a later search does not go back before it. */
  streamEnded({ key }: OpenStream): void {
    const { offset } = this.window;
    this.anchor = this.latest?.offset ?? offset;
    this.soundUntil = offset;
    this.tried.clear();
    this.nesting.streamEnded(offset, key?.secret !== undefined && this.outerKeys.has(key.secret));
    // If the end block's length is damaged, it may stop exactly where a later block starts. No other check
    // would then notice the streams that it swallowed.
    if (this.latest && this.options.onFault) this.checkLength(this.latest);
  }

  /**
   * Returns the last bytes that were read, up to HISTORY_SIZE. If the archive came from a pipe, that is
   * the only way to read its index.
   */
  tail(): Stored {
    return storedBytes(this.source.history(), this.source.earliest);
  }

  private async resume(): Promise<Gap> {
    const { cursor, nesting, window } = this;
    const { sawEof, seal } = cursor.scanner;
    const pastEof = sawEof && this.sawRealEof;
    const start = this.soundUntil;
    if (seal.hasWrongSigner || (pastEof && nesting.isFirst && (!seal.sealed || seal.closing))) {
      return { start, end: start, found: false };
    }
    const streamEnd = await this.followFailedStream();
    cursor.resume();
    const from = this.rewind();
    const wanted = (offset: number): boolean => offset > from && !this.tried.has(offset);
    const point = await this.search.next(wanted);
    const end = window.offset;
    const hasHeader = point?.isArchive === true && this.sawContent;
    const repeatsStart = hasHeader && this.repeatsStart();
    const breaks = end !== streamEnd || repeatsStart;
    if (breaks) nesting.end(pastEof ? "an EOF block with more after it" : "fault");
    if (!point) return { start: Math.min(start, end), end, found: false };
    if (breaks) nesting.begin(end, hasHeader, repeatsStart, this.search.dataEnd);
    this.anchor = this.soundUntil = end;
    this.tried.clear();
    return { start: Math.min(start, end), end, found: true };
  }

  private get window(): InputWindow {
    return this.cursor.scanner.rawInput;
  }

  /**
   * Returns whether the bytes at the current position are the same as the input's first blocks, which
   * suggests a second copy of the archive.
   */
  private repeatsStart(): boolean {
    const { head, bytes, start, end, offset } = this.window;
    const first = head.subarray(HEADER.length, offset - HEADER.length);
    return startsWith(bytes.subarray(start, end), first);
  }

  /**
   * Reads on to the end of the stream that has failed, and returns that offset, or undefined if its blocks
   * cannot be parsed. If the next good block starts right there, the damage did not break the run of
   * blocks.
   */
  private async followFailedStream(): Promise<number | undefined> {
    const { scanner } = this.cursor;
    try {
      while (scanner.inStream && !scanner.writerFailed) await scanner.next();
    } catch (error) {
      if (!isArchiveFault(error)) throw error;
    }
    return !scanner.fatalFault && this.latest?.kind === "end" ? this.window.offset : undefined;
  }

  private rewind(): number {
    const { source, window } = this;
    const affordable = this.repeated < REPEAT_ALLOWANCE + REPEAT_FACTOR * source.total;
    const from = Math.min(window.offset, Math.max(this.anchor, source.earliest));
    if (affordable) this.repeated += window.rewind(from, source);
    return window.offset;
  }

  private onBlock(block: Block, payloadSize: number): void {
    const { kind, offset } = block;
    this.latest = block;
    this.options.onBlock?.(block, payloadSize);
    if (kind === "eof") this.sawRealEof = block.length === 0;
    if (kind === "stream") this.inCiphertext = block.start.nonce !== undefined;
    if (kind === "data" && this.inCiphertext && !this.nesting.looksForeign) {
      this.search.ciphertextUntil = offset + 1;
    }
    if (kind === "data" || kind === "end" || kind === "error") return;
    if (kind !== "skippable" && kind !== "data-tail") {
      this.sawContent ||= kind !== "header" && kind !== "eof";
      if (this.tried.size <= MAX_RECIPIENTS_PER_KEY) this.tried.add(offset);
      this.soundUntil = kind === "stream" ? offset : offset + block.raw.length;
    }
    if (this.options.onFault && kind !== "stream") this.checkLength(block);
  }

  private checkLength({ kind, length, body, offset }: Block): void {
    const isOwn = kind !== "skippable" && kind !== "seal-close";
    if (length <= MAX_BUFFERED_BLOCK && !(isOwn && holdsBlock(body))) return;
    this.soundUntil = Math.min(this.soundUntil, offset);
    throw this.cursor.scanner.locate(
      new EstreamError("malformed", "a block's length is damaged"),
      offset,
    );
  }

  private onKey(key: CurrentKey): void {
    const { secret } = key;
    void this.options.onKey?.(key);
    if (secret === undefined) return;
    if (this.nesting.trusted) this.outerKeys.add(secret);
    const others = this.knownKeys.filter((known) => !known.secret?.equals(secret));
    this.knownKeys = [key, ...others].slice(0, MAX_KNOWN_KEYS);
  }

  /**
   * Returns the data key for the stream that starts here. After damage, the latest key block may be the
   * wrong one: the right one may be lost, or the latest may belong to a nested archive. So each known key
   * is tried on the stream's first fragment.
   */
  private async keyFor(
    nonce: Buffer,
    latest: CurrentKey | undefined,
  ): Promise<CurrentKey | undefined> {
    const { knownKeys, window } = this;
    if (knownKeys.every((key) => key === latest)) return latest;
    await window.fill(ENCRYPTED_FRAGMENT_SIZE + 16);
    const head = firstData(window.bytes.subarray(window.start, window.end));
    const fits = ({ secret }: CurrentKey): boolean => decryptsFirstFragment(head, secret!, nonce);
    const key = knownKeys.find(fits) ?? latest;
    if (key !== latest && this.nesting.isFirst && !this.lostKey) {
      this.lostKey = true;
      const fault = new EstreamError("not-authentic", "a key block is lost or damaged");
      this.options.onFault?.(this.cursor.scanner.locate(fault, window.offset) as EstreamError);
    }
    return key;
  }
}

/**
 * How many of the latest bytes are kept for a search to go back to. It is more than the parser can have
 * read past a fault, even with a block of the largest size.
 */
const HISTORY_SIZE = 24 << 20;

/** Remembers the latest bytes of a source, so that even a pipe can go back a little. */
class RewindableSource implements Source {
  private readonly ring = Buffer.allocUnsafeSlow(HISTORY_SIZE);
  private position = 0;
  /** How many bytes have come from the source. */
  total = 0;

  constructor(private readonly source: Source) {}

  get earliest(): number {
    return Math.max(0, this.total - HISTORY_SIZE);
  }

  async read(into: Buffer): Promise<number> {
    const at = this.position % HISTORY_SIZE;
    const room = this.ring.subarray(at, at + into.length);
    if (this.position === this.total) this.total += await this.source.read(room);
    const count = room.copy(into, 0, 0, Math.min(room.length, this.total - this.position));
    this.position += count;
    return count;
  }

  /** Returns the bytes that are still remembered, which start at the offset `earliest`. */
  history(): Buffer {
    const { ring, total } = this;
    if (total <= HISTORY_SIZE) return ring.subarray(0, total);
    return Buffer.concat([
      ring.subarray(total % HISTORY_SIZE),
      ring.subarray(0, total % HISTORY_SIZE),
    ]);
  }

  rewind(position: number): void {
    this.position = position;
  }
}
