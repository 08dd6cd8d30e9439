// Reads an archive by its index. The seal covers the index's items but not its positions, so what is
// read at a position is compared with its item.
import type { KeyObject } from "node:crypto";
import { prepareSums } from "../../codec/checksums.js";
import { opensFirstFragment, ENCRYPTED_FRAGMENT_SIZE } from "../../codec/cipher.js";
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
  /** No content will be read: ask for a passphrase only where a name is hidden, and try no fragment. */
  namesOnly?: boolean;
  /** The index is of no use if a key block stands past this position. */
  keysWithin?: number;
}

/** The longest gap to read through, in seeks' worth. Past this, a seek is no slower than a scan. */
const MAX_GAP = 32;

interface IndexedStream {
  info: StreamInfo;
  entry: IndexEntry;
  /** Its place among the archive's streams, from 0. */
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
  /** Where each section's streams begin. */
  private readonly sectionOffsets: number[] = [];
  /** The first fragment under each distinct data key. */
  private readonly samples: { entry: IndexEntry; fragment: Buffer }[] = [];
  private opening = EMPTY;
  private seeks = 0;
  private expected: StreamRecord | undefined;

  private constructor(
    readonly stored: Stored,
    private readonly index: ArchiveIndex,
    readonly options: IndexedOptions,
  ) {
    this.source = new SeekableSource(stored);
    this.scanner = new Scanner(this.source, {
      signers: options.signers,
      // Padding must not push forged content out of the MiB that is held back.
      onBlock: ({ kind }) => {
        if (kind === "data" && this.expected && this.scanner.storedSize > this.expected.size)
          throw changedError();
      },
      onRecord: (record) => {
        if (this.expected && !sameRecord(this.expected, record)) throw changedError();
      },
    });
  }

  /** Undefined if the archive has no index that fits it. Throws if it has one, and the seal fails. */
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

  /** A gap up to this long is read through. It grows, so that many seeks never cost much more than a scan. */
  get maxGap(): number {
    return Math.min(MAX_GAP, this.seeks + 1) * this.stored.seekCost;
  }

  /** Starts one read for the streams from `offset` to `end`. */
  seek(offset: number, end?: number): void {
    // The parser looks a little past a stream's end, which must not cost a read of its own.
    this.source.seek(offset, end === undefined ? undefined : end - offset + 32);
    this.scanner.moveTo(offset);
    this.seeks++;
  }

  /** Reads on to a stream. Undefined if it is not where the index says. */
  async enter({ info, entry }: IndexedStream): Promise<OpenStream | undefined> {
    const { scanner } = this;
    if (!(await this.scanner.skipTo(info.offset))) return undefined;
    if (!isStartOf(await this.unlessFaulty(this.nextBoundary()), entry.record)) return undefined;
    this.expected = entry.record;
    scanner.streamName = info.start.name;
    return new OpenStream(scanner, entry.start, info.offset, info.key, this.options.control);
  }

  /** Says in an error which stream it is about. */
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

  /** The next block that is not part of the archive's head or, if one has just begun, of a key. */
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
   * Goes from key block to key block, which the index gives no size for, as a rewrap changes that.
   * Returns whether the way ends just where the index begins.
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
      // At the index, nothing else tells the scanner that the last key has no more recipients.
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

  /** `current` is the block that the scanner has just read. Returns whether the stream is in its place. */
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
    // An unsigned seal counts only under a key that really encrypts the archive's streams.
    for (const { entry, fragment } of this.samples) {
      const key = keys[entry.section - 1];
      if (!key.secret) continue;
      key.proved = opensFirstFragment(fragment, key.secret, entry.start.nonce!);
      if (key.proved) continue;
      const error = new EstreamError("not-authentic", "the encrypted data was changed or damaged");
      throw this.locate(error, { start: entry.start, offset: this.offsetOf(entry) });
    }
  }
}

/** Streams that are less than this many seeks apart are read in one go. */
const SEEKS_WORTH_SAVING = 8;
/** More streams than this are not kept in memory, but taken from the index a second time. */
const MAX_HELD_STREAMS = 1024;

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

/** Steps through some of an indexed archive's streams. If one is not in its place, it scans for the rest. */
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

  /** `wants` is asked about every stream first, so that neighbours can share a read. */
  static async over(
    archive: IndexedArchive,
    wants: (stream: StreamInfo) => boolean,
  ): Promise<IndexedCursor> {
    const wanted: Place[] = [];
    const held: IndexedStream[] = [];
    for (const stream of archive.streams()) {
      const { ordinal, info, entry } = stream;
      if (wants(info)) {
        wanted.push({ ordinal, offset: info.offset, span: entry.span });
        // A solid group's table takes far more memory than another stream's name.
        if (held.length < (info.members ? 1 : MAX_HELD_STREAMS)) held.push(stream);
      }
      const turn = archive.options.control.checkpoint();
      if (turn) await turn;
    }
    const streams = held.length === wanted.length ? held.values() : streamsAt(archive, wanted);
    return new IndexedCursor(archive, wanted, streams);
  }

  /** How many bytes the streams take in the archive. */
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
    // This makes its last checks, and throws any fault that reading ahead has met.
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
