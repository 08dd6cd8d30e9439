// Loads the index from the end of an archive, and checks that it lists exactly what the seal's transcript
// covers. The index is stored in compressed pieces. Each piece holds items, one for each key block and
// stream, and the number of bytes that each stream takes in the archive, which is called its span.
import { EstreamError, isArchiveFault } from "../../errors.js";
import {
  type Block,
  BlockId,
  DIGEST_SIZE,
  type SealClose,
  type StreamStart,
} from "../../format/blocks.js";
import { HIDDEN_NAME } from "../../format/data-key.js";
import { decodeBody, decodeStreamStart } from "../../format/decode.js";
import {
  additionsIn,
  decodePiece,
  findLocator,
  locatedSeal,
  MAX_INDEX_SIZE,
  PIECE_HEAD_SIZE,
  startsPiece,
  TRAILER_SIZE,
} from "../../format/index-blocks.js";
import { hasSealMark } from "../../format/seal.js";
import { readItems, type StreamRecord, Transcript } from "../../format/transcript.js";
import type { JobControl } from "../../io/job-control.js";
import { readRange, readUpTo, type Source, sourceOf, type Stored } from "../../io/source.js";
import { EMPTY } from "../../text/bytes.js";

/**
 * A stream's item in the index is never this many times as long as the stream's own blocks. That bounds
 * how far a hostile index can expand when it is decompressed.
 */
const MAX_EXPANSION = 8;

export interface IndexEntry {
  record: StreamRecord;
  start: StreamStart;
  /** The number of key blocks that come before the stream. */
  section: number;
  /** The stream's offset, counted from the first stream of its section. */
  position: number;
  /** The number of bytes that the stream takes in the archive. */
  span: number;
}

/** A section is the streams before the first key block, or the streams between one key block and the next. */
interface Section {
  length: number;
  firstEncrypted?: IndexEntry;
  hidesNames?: boolean;
}

function misfit(): EstreamError {
  return new EstreamError("malformed", "the index does not fit the archive");
}

/**
 * Reads `length` bytes, or returns undefined if they do not start with a piece of an index. The locator,
 * which says where the index starts, may be damaged and point far back into the streams. Looking at the
 * first bytes avoids reading all of those into memory.
 */
async function readIndex(source: Source, length: number): Promise<Buffer | undefined> {
  const head = await readUpTo(source, PIECE_HEAD_SIZE);
  return startsPiece(head) ? readUpTo(sourceOf(head, source), length) : undefined;
}

/**
 * An index whose items hash to the transcript in the archive's seal. Nothing here checks the seal's MACs
 * or signature, nor that the streams are where the index says.
 */
export class ArchiveIndex {
  /** The body of the seal's opening block. */
  opening = EMPTY;
  /**
   * The signer's public key, as the seal's opening block stores it. It is empty if the archive is not
   * signed.
   */
  signer = EMPTY;
  readonly sections: Section[] = [{ length: 0 }];

  private constructor(
    /** The offset in the archive at which the index's first piece starts. */
    readonly offset: number,
    readonly seal: SealClose,
    private readonly pieces: Block[],
  ) {}

  /** Returns undefined if the archive has no index, or if its index is damaged or does not match its seal. */
  static async load(stored: Stored, control: JobControl): Promise<ArchiveIndex | undefined> {
    const { size } = stored;
    const locator =
      size > TRAILER_SIZE &&
      findLocator(await readRange(stored, size - TRAILER_SIZE, TRAILER_SIZE));
    if (!locator || locator.indexSize > MAX_INDEX_SIZE) return undefined;
    const offset = size - locator.sealFromEnd - locator.indexSize;
    if (offset < 0) return undefined;
    const source = stored.read(offset, size - offset);
    const bytes = await readIndex(source, size - offset).finally(() => source.close?.());
    if (!bytes) return undefined;
    const [seal, pieces] = [locatedSeal(bytes), additionsIn(bytes.subarray(0, locator.indexSize))];
    if (!seal || !pieces) return undefined;
    const index = new ArchiveIndex(offset, seal, pieces);
    try {
      await index.check(control);
      return index;
    } catch (error) {
      if (isArchiveFault(error)) return undefined;
      throw error;
    }
  }

  /**
   * Returns the seal's commitment to a section's data key: a value derived from that key, by which the
   * right key can be recognised.
   */
  commitment(section: number): Buffer {
    return this.seal.commitments.subarray((section - 1) * DIGEST_SIZE, section * DIGEST_SIZE);
  }

  /**
   * Yields an entry for each stream, in order, and throws if the index is malformed. `onItems` is called
   * with each piece's raw items before that piece's entries are yielded.
   */
  *entries(onItems?: (items: Buffer) => void): Generator<IndexEntry, void> {
    let [section, position] = [0, 0];
    let opened = false;
    for (const block of this.pieces) {
      const piece = decodePiece(block);
      if (!piece) throw misfit();
      onItems?.(piece.items);
      let count = 0;
      for (const item of readItems(piece.items)) {
        // The item for the seal's opening block must be the first item, and there must be no second one.
        if (opened === (item !== "key" && "opening" in item)) throw misfit();
        opened = true;
        if (item === "key") {
          [section, position] = [section + 1, 0];
          if (section >= this.sections.length) throw misfit();
        } else if ("opening" in item) {
          this.takeOpening(item.opening);
        } else {
          const span = piece.spans[count++];
          if (!(span > item.start.length + item.size + item.end.length)) throw misfit();
          yield {
            record: item,
            start: decodeStreamStart(item.id, item.start),
            section,
            position,
            span,
          };
          position += span;
        }
      }
      if (count !== piece.spans.length) throw misfit();
    }
    if (section * DIGEST_SIZE !== this.seal.commitments.length) throw misfit();
  }

  /**
   * Returns whether the seal covers a hash of a stream's stored data, and not only its length. It does for
   * every unencrypted stream, and for every stream of a signed archive.
   */
  coversData(encrypted: boolean): boolean {
    return !encrypted || this.signer.length > 0;
  }

  private takeOpening(opening: Buffer): void {
    const block = decodeBody(BlockId.addition, opening);
    if (block.kind !== "seal-open") throw misfit();
    [this.opening, this.signer] = [opening, block.signer];
  }

  private async check(control: JobControl): Promise<void> {
    const { sections, seal } = this;
    while ((sections.length - 1) * DIGEST_SIZE < seal.commitments.length)
      sections.push({ length: 0 });
    const transcript = new Transcript();
    let allowance = MAX_EXPANSION * this.offset;
    const hash = (items: Buffer): void => {
      if ((allowance -= items.length) < 0) throw misfit();
      transcript.append(items);
    };
    for (const entry of this.entries(hash)) {
      const section = sections[entry.section];
      const { nonce, extra } = entry.start;
      if (nonce && (entry.section === 0 || !hasSealMark(nonce))) throw misfit();
      // Where the seal should cover a hash of the data, an item that lacks the hash would match any data,
      // so it is refused.
      if (this.coversData(nonce !== undefined) !== (entry.record.digest !== undefined))
        throw misfit();
      section.length += entry.span;
      if (nonce) section.firstEncrypted ??= entry;
      if (nonce) section.hidesNames ||= HIDDEN_NAME.marks(extra);
      const turn = control.checkpoint();
      if (turn) await turn;
    }
    if (!transcript.digest(seal.commitments).equals(seal.transcript)) throw misfit();
  }
}
