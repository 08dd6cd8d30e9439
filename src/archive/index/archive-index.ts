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

/** A stream's items are never this many times as long as its blocks. */
const MAX_EXPANSION = 8;

export interface IndexEntry {
  record: StreamRecord;
  start: StreamStart;
  /** How many key blocks come before it. */
  section: number;
  /** From the start of its section's first stream. */
  position: number;
  span: number;
}

/** The streams before the first key block, or those between one key block and the next. */
interface Section {
  length: number;
  firstEncrypted?: IndexEntry;
  hidesNames?: boolean;
}

function misfit(): EstreamError {
  return new EstreamError("malformed", "the index does not fit the archive");
}

/** A damaged locator may point far into the streams, so look before reading all from there on. */
async function readIndex(source: Source, length: number): Promise<Buffer | undefined> {
  const head = await readUpTo(source, PIECE_HEAD_SIZE);
  return startsPiece(head) ? readUpTo(sourceOf(head, source), length) : undefined;
}

/** An index whose items hash to its seal's transcript. The seal itself and the positions are unchecked. */
export class ArchiveIndex {
  /** The body of the seal's opening block. */
  opening = EMPTY;
  /** The signer's public key as that block holds it. Empty if the archive is not signed. */
  signer = EMPTY;
  readonly sections: Section[] = [{ length: 0 }];

  private constructor(
    /** Where the first piece starts. */
    readonly offset: number,
    readonly seal: SealClose,
    private readonly pieces: Block[],
  ) {}

  /** Undefined if there is none, or it is damaged or stale. */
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

  /** What the seal says that a section's data key must derive to. */
  commitment(section: number): Buffer {
    return this.seal.commitments.subarray((section - 1) * DIGEST_SIZE, section * DIGEST_SIZE);
  }

  /** `onItems` sees each piece's items before their entries. */
  *entries(onItems?: (items: Buffer) => void): Generator<IndexEntry, void> {
    let [section, position] = [0, 0];
    let opened = false;
    for (const block of this.pieces) {
      const piece = decodePiece(block);
      if (!piece) throw misfit();
      onItems?.(piece.items);
      let count = 0;
      for (const item of readItems(piece.items)) {
        // The opening comes first, and only once.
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

  /** Whether the seal covers the stored data of such a stream, and not just its length. */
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
      // An item without its digest would match any data.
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
