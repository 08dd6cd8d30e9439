// Reads an archive by its index, so that a listing or a single file does not need a scan of the whole. The
// seal covers what the index says about each stream, but not where the index says that the stream lies. So
// whatever is read at such a position is compared with the index's record of it.
import type { KeyObject } from "node:crypto";
import { prepareSums } from "../../codec/checksums.js";
import { decryptsFirstFragment, ENCRYPTED_FRAGMENT_SIZE } from "../../codec/cipher.js";
import { EstreamError, isArchiveFault } from "../../errors.js";
import { type Block, isKeyBlock } from "../../format/blocks.js";
import { indexBlockKind } from "../../format/index-blocks.js";
import { sameRecord, type StreamRecord } from "../../format/transcript.js";
import type { JobControl } from "../../io/job-control.js";
import { readUpTo, SeekableSource, type Source, type Stored } from "../../io/source.js";
import { EMPTY } from "../../text/bytes.js";
import { Cursor, type StreamCursor } from "../read/cursor.js";
import type { Keyring } from "../read/keyring.js";
import { type CurrentKey, OpenStream, StoredBytes, StreamInfo } from "../read/open-stream.js";
import { Scanner } from "../read/scanner.js";
import type { Proof } from "../read/judge-seal.js";
import { ArchiveIndex, type IndexEntry } from "./archive-index.js";

export interface IndexedOptions {
  keyring: Keyring;
  signers: KeyObject[];
  control: JobControl;
  /**
   * Set this if no content will be read. A passphrase is then asked for only where names are hidden, and
   * no fragment is decrypted to test the keys.
   */
  namesOnly?: boolean;
  /** If a key block lies past this offset, `open` returns undefined as if there were no index. */
  keysWithin?: number;
}

/**
 * The longest run of unwanted bytes that is read through to avoid a seek, as a multiple of the store's
 * `seekCost`. Past this, seeking is no slower than reading on.
 */
const MAX_GAP = 32;

interface IndexedStream {
  info: StreamInfo;
  entry: IndexEntry;
  /** The stream's place among the archive's streams, counted from 0. */
  ordinal: number;
}

function isStartOf(block: Block | undefined, { id, start }: StreamRecord): boolean {
  return block?.id === id && block.body.equals(start);
}

function changedError(): EstreamError {
  return new EstreamError("not-authentic", "the stream was changed after the archive was sealed");
}

/** An archive whose seal and signature have been checked from its index and its key blocks. */
export class IndexedArchive {
  readonly keys: CurrentKey[] = [];
  proof!: Proof;
  private readonly source: SeekableSource;
  private readonly scanner: Scanner;
  /**
   * The offset of the first stream of each section. A section is the streams between one key block and the
   * next.
   */
  private readonly sectionOffsets: number[] = [];
  /**
   * For each distinct data key, the first fragment that it encrypts. Decrypting that shows that the key
   * really belongs to this archive.
   */
  private readonly samples: { entry: IndexEntry; fragment: Buffer }[] = [];
  private opening = EMPTY;
  private seeks = 0;
  /** The index's record of the stream that is being read, which that stream must turn out to match. */
  private expected: StreamRecord | undefined;

  private constructor(
    readonly stored: Stored,
    private readonly index: ArchiveIndex,
    readonly options: IndexedOptions,
  ) {
    this.source = new SeekableSource(stored);
    this.scanner = new Scanner(this.source, {
      signers: options.signers,
      // A forged stream is noticed when it ends, and the last MiB of its content is held back from stdout
      // until then. A forger could make the stream longer to push the forged bytes out early, so this
      // refuses a stream as soon as it is longer than the index says.
      onBlock: ({ kind }) => {
        if (kind === "data" && this.expected && this.scanner.storedSize > this.expected.size)
          throw changedError();
      },
      onRecord: (record) => {
        if (this.expected && !sameRecord(this.expected, record)) throw changedError();
      },
    });
  }

  /**
   * Returns undefined if the archive has no index that fits it. Throws if it has one, but the seal or the
   * signature is wrong.
   */
  static async open(stored: Stored, options: IndexedOptions): Promise<IndexedArchive | undefined> {
    const index = await ArchiveIndex.load(stored, options.control);
    if (!index) return undefined;
    await prepareSums();
    const archive = new IndexedArchive(stored, index, options);
    const fits = await archive.unlessFaulty(archive.findSections()).finally(() => archive.close());
    if (!fits) return undefined;
    await archive.checkSeal();
    return archive;
  }

  get signer(): KeyObject | undefined {
    return this.scanner.seal.signer;
  }

  *streams(): Generator<IndexedStream, void> {
    let ordinal = 0;
    for (const entry of this.index.entries()) {
      const { start, section } = entry;
      const offset = this.offsetOf(entry);
      let info: StreamInfo;
      try {
        info = new StreamInfo(start, offset, start.nonce && this.keys[section - 1]);
      } catch (error) {
        throw this.locate(error, { start, offset });
      }
      yield { info, entry, ordinal: ordinal++ };
    }
  }

  /**
   * The longest run of unwanted bytes that is read through to avoid a seek. It grows with each seek made,
   * so that many seeks never cost much more than one scan.
   */
  get maxGap(): number {
    return Math.min(MAX_GAP, this.seeks + 1) * this.stored.seekCost;
  }

  /** Starts one read for the streams from `offset` to `end`. */
  seek(offset: number, end?: number): void {
    // The parser looks a few bytes past a stream's end. Asking for those now saves a second request to the
    // store.
    this.source.seek(offset, end === undefined ? undefined : end - offset + 32);
    this.scanner.moveTo(offset);
    this.seeks++;
  }

  /** Reads forward to a stream and returns it. Returns undefined if the stream is not where the index says. */
  async enter({ info, entry }: IndexedStream): Promise<OpenStream | undefined> {
    const { scanner } = this;
    if (!(await this.scanner.skipTo(info.offset))) return undefined;
    if (!isStartOf(await this.unlessFaulty(this.nextBoundary()), entry.record)) return undefined;
    this.expected = entry.record;
    scanner.streamName = info.start.name;
    return new OpenStream(scanner, entry.start, info.offset, info.key, this.options.control);
  }

  /** Returns `error` with the stream's name and offset added to its message. */
  locate(error: unknown, { start, offset }: Pick<StreamInfo, "start" | "offset">): unknown {
    return this.scanner.locate(error, offset, `which starts at byte ${offset}`, start.name);
  }

  close(): void {
    this.source.close();
  }

  private offsetOf({ section, position }: IndexEntry): number {
    return this.sectionOffsets[section] + position;
  }

  private async goTo(offset: number): Promise<void> {
    const isNear = offset - this.scanner.offset <= this.maxGap;
    if (!isNear || !(await this.scanner.skipTo(offset))) this.seek(offset);
  }

  private unlessFaulty<T>(reading: Promise<T>): Promise<T | undefined> {
    return reading.catch((error) => {
      if (!isArchiveFault(error)) throw error;
      return undefined;
    });
  }

  /**
   * Returns the next block that begins something, such as a key, a stream or the index. It reads past the
   * header, the seal's opening block and skippable blocks. With `inKey`, it also reads past the further
   * wraps of the current key.
   */
  private async nextBoundary(inKey = false): Promise<Block | undefined> {
    const passed = ["header", "skippable", ...(inKey ? ["recipient"] : [])];
    for (;;) {
      const block = await this.scanner.next();
      if (!block) return undefined;
      if (block.kind === "seal-open") this.opening = block.body;
      else if (indexBlockKind(block) || !passed.includes(block.kind)) return block;
    }
  }

  /**
   * Reads each key block, to learn where each section's streams begin. The index does not record the size
   * of key blocks, because a rekey changes it. Returns whether the last section ends exactly where the
   * index begins, which shows that the index fits this archive.
   */
  private async findSections(): Promise<boolean> {
    const { index, scanner } = this;
    let block = await this.nextBoundary();
    if (!this.opening.equals(index.opening)) return false;
    for (const [number, { length, firstEncrypted }] of index.sections.entries()) {
      if (number > 0 && !isKeyBlock(block)) return false;
      if (number > 0) block = await this.nextBoundary(true);
      if (!block || block.kind === "recipient") return false;
      const end = block.offset + length;
      this.sectionOffsets.push(block.offset);
      const isLast = number === index.sections.length - 1;
      if (isLast ? end !== index.offset : end > index.offset) return false;
      // If no stream follows the last key, no later block has told the scanner that the key has no more
      // wraps. A seek does that.
      if (isLast && length === 0) this.seek(end);
      const stored = scanner.takeKey();
      if (stored) this.keys.push({ stored, secret: undefined });
      if (firstEncrypted && !(await this.takeSample(firstEncrypted, block))) return false;
      if (isLast || length === 0) continue;
      if (end > (this.options.keysWithin ?? Infinity)) return false;
      await this.goTo(end);
      block = await this.nextBoundary();
    }
    return this.keys.length === index.sections.length - 1;
  }

  /**
   * Saves the first fragment of the stream `entry`, unless its data key has a sample already. `current` is
   * the block that the scanner has just read. Returns false if the stream is not where the index says.
   */
  private async takeSample(entry: IndexEntry, current: Block): Promise<boolean> {
    const { index, samples } = this;
    const commitment = index.commitment(entry.section);
    const isSampled = samples.some((one) => index.commitment(one.entry.section).equals(commitment));
    if (this.options.namesOnly || isSampled) return true;
    if (entry.position > 0) await this.goTo(this.offsetOf(entry));
    const block = entry.position > 0 ? await this.nextBoundary() : current;
    if (!isStartOf(block, entry.record)) return false;
    samples.push({
      entry,
      fragment: await readUpTo(new StoredBytes(this.scanner), ENCRYPTED_FRAGMENT_SIZE),
    });
    return true;
  }

  private async checkSeal(): Promise<void> {
    const { index, scanner, keys } = this;
    const { keyring, namesOnly } = this.options;
    for (const [number, key] of keys.entries()) {
      const mayAsk = !namesOnly || index.sections[number + 1].hidesNames === true;
      key.secret = await scanner.openKey(key.stored, keyring, mayAsk);
    }
    this.proof = scanner.finishByIndex(index.seal);
    // Anyone can wrap a data key of their own for us and seal with it. So each open key must also decrypt
    // a fragment of the archive's streams.
    for (const { entry, fragment } of this.samples) {
      const key = keys[entry.section - 1];
      if (!key.secret) continue;
      key.proved = decryptsFirstFragment(fragment, key.secret, entry.start.nonce!);
      if (key.proved) continue;
      const error = new EstreamError("not-authentic", "the encrypted data was changed or damaged");
      throw this.locate(error, { start: entry.start, offset: this.offsetOf(entry) });
    }
  }
}

/**
 * Two wanted streams are fetched in one request if the gap between them is less than this many times the
 * store's `seekCost`.
 */
const SEEKS_WORTH_SAVING = 8;
/**
 * The wanted streams are kept in memory if they hold at most this many names in all, or if there is only
 * one. Otherwise the index is decoded a second time as they are read.
 */
const MAX_HELD_NAMES = 1024;

interface Place {
  ordinal: number;
  offset: number;
  span: number;
}

function* streamsAt(archive: IndexedArchive, places: Place[]): Generator<IndexedStream, void> {
  let at = 0;
  for (const stream of archive.streams()) {
    if (stream.ordinal !== places[at].ordinal) continue;
    yield stream;
    if (++at === places.length) return;
  }
}

/**
 * Steps through the wanted streams of an indexed archive. If one of them is not where the index says, it
 * finds the remaining ones by a scan from the start.
 */
export class IndexedCursor implements StreamCursor {
  private given = 0;
  private rangeEnd = 0;
  private stream: OpenStream | undefined;
  private scan: { source: Source; cursor: Cursor; ordinal: number } | undefined;

  private constructor(
    private readonly archive: IndexedArchive,
    private readonly wanted: Place[],
    private readonly streams: Iterator<IndexedStream, void>,
  ) {}

  /**
   * Returns a cursor over the streams that `wants` accepts. `wants` is called for every stream before any
   * is read, so that neighbouring streams can be fetched in one request.
   */
  static async over(
    archive: IndexedArchive,
    wants: (stream: StreamInfo) => boolean,
  ): Promise<IndexedCursor> {
    const wanted: Place[] = [];
    const held: IndexedStream[] = [];
    let wantedNames = 0;
    for (const stream of archive.streams()) {
      const { ordinal, info, entry } = stream;
      if (wants(info)) {
        wanted.push({ ordinal, offset: info.offset, span: entry.span });
        wantedNames += info.names.length;
        if (held.length === 0 || wantedNames <= MAX_HELD_NAMES) held.push(stream);
      }
      const turn = archive.options.control.checkpoint();
      if (turn) await turn;
    }
    const streams = held.length === wanted.length ? held.values() : streamsAt(archive, wanted);
    return new IndexedCursor(archive, wanted, streams);
  }

  /** The number of bytes that the wanted streams take in the archive. */
  get size(): number {
    return this.wanted.reduce((size, { span }) => size + span, 0);
  }

  get sealPending(): boolean {
    return this.scan !== undefined;
  }

  async next(): Promise<OpenStream | undefined> {
    if (this.scan) return this.nextByScan(this.scan);
    const { archive, stream } = this;
    const { keyring, signers, control } = archive.options;
    this.stream = undefined;
    // Finishing the previous stream compares it with the index, and throws any fault that was met while
    // reading ahead in it.
    await stream?.finish();
    await control.checkpoint();
    const wanted = this.streams.next().value;
    if (!wanted) return undefined;
    if (wanted.info.offset >= this.rangeEnd) this.startRange();
    this.stream = await archive.enter(wanted);
    if (this.stream) {
      this.given++;
      return this.stream;
    }
    archive.close();
    const source = archive.stored.read(0);
    this.scan = {
      source,
      cursor: await Cursor.open(source, keyring, { signers, control }),
      ordinal: 0,
    };
    return this.nextByScan(this.scan);
  }

  close(): void {
    this.archive.close();
    this.scan?.source.close?.();
  }

  private startRange(): void {
    const { archive, wanted, given } = this;
    const maxGap = Math.max(archive.maxGap, SEEKS_WORTH_SAVING * archive.stored.seekCost);
    const start = (this.rangeEnd = wanted[given].offset);
    for (let at = given; at < wanted.length && wanted[at].offset <= this.rangeEnd + maxGap; at++)
      this.rangeEnd = wanted[at].offset + wanted[at].span;
    archive.seek(start, this.rangeEnd);
  }

  private async nextByScan(scan: {
    cursor: Cursor;
    ordinal: number;
  }): Promise<OpenStream | undefined> {
    for (let stream = await scan.cursor.next(); stream; stream = await scan.cursor.next()) {
      if (scan.ordinal++ !== this.wanted.at(this.given)?.ordinal) continue;
      this.given++;
      return stream;
    }
    return undefined;
  }
}
