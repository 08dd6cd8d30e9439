// Builds an archive's index while the archive is written or copied, and checks an existing index against a
// scan. The index is stored in compressed pieces, which list an item for each key block and stream, and
// each stream's span: the number of bytes that it takes in the archive.
import { type Block, isKeyBlock } from "../../format/blocks.js";
import {
  decodePiece,
  encodeLocator,
  encodePiece,
  findLocator,
  indexBlockKind,
  MAX_INDEX_SIZE,
  MAX_INDEXED_SEAL,
  MAX_PIECES,
} from "../../format/index-blocks.js";
import { ItemWriter, readItems, type StreamRecord, Transcript } from "../../format/transcript.js";
import { ownCopy } from "../../text/bytes.js";
import type { Scanner } from "../read/scanner.js";

/**
 * A piece is ended once it holds this many bytes of items. A reader decompresses one piece at a time, so
 * its memory does not grow with the number of streams.
 */
const PIECE_SIZE = 256 << 10;

/** Measures how many bytes each stream takes in the archive, with any skippable blocks after it. */
class Spans {
  readonly list: number[] = [];
  private measuring = false;

  begin(size = 0): void {
    this.list.push(size);
    this.measuring = true;
  }

  add(size: number): void {
    if (this.measuring) this.list[this.list.length - 1] += size;
  }

  /**
   * Stops measuring, which must happen at each key block. The index does not record the size of key
   * blocks, because a rekey changes that size and should not have to rewrite the index.
   */
  end(): void {
    this.measuring = false;
  }

  /**
   * Adds a block that is being read to the current stream's span. `payload` is the number of the block's
   * bytes that are not in `block.raw`.
   */
  observe(block: Block, payload: number): void {
    const { kind } = block;
    if (kind === "stream") this.begin();
    if (kind === "plain-key" || kind === "wrapped-key" || kind === "seal-close") this.end();
    if (!indexBlockKind(block)) this.add(block.raw.length + payload);
  }
}

/** Collects an archive's index, which is held compressed in memory until the seal closes. */
export class IndexWriter extends ItemWriter {
  readonly spans = new Spans();
  private items: Buffer[] = [];
  private itemsSize = 0;
  /**
   * The finished pieces. This becomes undefined, and the archive gets no index, once one piece or all of
   * them together pass the limits that readers accept.
   */
  private pieces: Buffer[] | undefined = [];
  private indexSize = 0;

  override key(): void {
    super.key();
    this.spans.end();
  }

  /** Adds a stream that takes `span` bytes. */
  addStream(record: StreamRecord, span: number): void {
    this.cutIfFull();
    this.stream(record);
    this.spans.begin(span);
  }

  /**
   * Adds many streams at once, from items that a worker has already encoded. The pieces end at the same
   * places as if each stream had been added by itself.
   */
  addEncoded(items: Buffer, spans: number[]): void {
    if (this.itemsSize + this.filled + items.length > PIECE_SIZE)
      return [...readItems(items)].forEach((item, at) =>
        this.addStream(item as StreamRecord, spans[at]),
      );
    this.append(items);
    for (const span of spans) this.spans.begin(span);
  }

  /** Adds a block that is being copied. `record` is that of the latest stream to have ended. */
  observe(block: Block, payload: number, record: StreamRecord | undefined): void {
    if (block.kind === "stream") this.cutIfFull();
    else if (block.kind === "seal-open") this.open(block.body);
    else if (isKeyBlock(block)) this.key();
    else if (block.kind === "end") this.stream(record!);
    this.spans.observe(block, payload);
  }

  /**
   * Returns the blocks that end the archive: the index's pieces, the seal's closing block, and the
   * locator, which tells a reader where the index starts. If the index is too large, it returns the
   * closing block alone.
   */
  around(sealClose: Buffer): Buffer[] {
    this.cut();
    const { pieces, indexSize } = this;
    if (!pieces || sealClose.length > MAX_INDEXED_SEAL) return [sealClose];
    return [...pieces, sealClose, encodeLocator({ indexSize, sealSize: sealClose.length })];
  }

  protected consume(items: Buffer): void {
    this.items.push(ownCopy(items));
    this.itemsSize += items.length;
  }

  private cutIfFull(): void {
    if (this.itemsSize + this.filled >= PIECE_SIZE) this.cut();
  }

  private cut(): void {
    this.flush();
    const content = { spans: this.spans.list.splice(0), items: Buffer.concat(this.items) };
    const piece = this.pieces && encodePiece(content);
    this.indexSize += piece?.length ?? Infinity;
    if (this.indexSize > MAX_INDEX_SIZE || this.pieces!.push(piece!) > MAX_PIECES)
      this.pieces = undefined;
    this.items = [];
    this.itemsSize = 0;
  }
}

/** Compares an archive's index with what a scan finds, each position included. */
export class IndexCheck {
  private present = false;
  private sound = true;
  private readonly spans = new Spans();
  private spansCompared = 0;
  private readonly transcript = new Transcript();
  private piecesSize = 0;
  private firstPiece: number | undefined;
  private sealOffset = 0;

  observe(block: Block, payload: number): void {
    this.spans.observe(block, payload);
    if (block.kind === "seal-close") this.sealOffset = block.offset;
    const kind = indexBlockKind(block);
    this.present ||= kind !== undefined;
    if (kind !== "index" || !this.sound) return;
    this.firstPiece ??= block.offset;
    this.piecesSize += block.raw.length;
    const piece = decodePiece(block);
    // Only the first piece may list no stream. Otherwise a hostile archive could make us decompress any
    // number of empty pieces.
    const isUseful = piece && (piece.spans.length > 0 || this.firstPiece === block.offset);
    this.sound =
      isUseful === true &&
      piece.spans.every((span) => span === this.spans.list[this.spansCompared++]);
    if (piece) this.transcript.append(piece.items);
  }

  /**
   * Returns whether the archive has an index, or part of one, that does not match what the scan found.
   * Call it once the scan has ended.
   */
  isStale(scanner: Scanner): boolean {
    const { closing } = scanner.seal;
    const locator = findLocator(scanner.lastBytes());
    if (!locator || !closing || !this.sound) return this.present || locator !== undefined;
    const sealOffset = scanner.offset - locator.sealFromEnd;
    const leadsHere =
      sealOffset === this.sealOffset && sealOffset - locator.indexSize === this.firstPiece;
    const isWhole =
      locator.indexSize === this.piecesSize && this.spansCompared === this.spans.list.length;
    return !(
      leadsHere &&
      isWhole &&
      this.transcript.digest(closing.commitments).equals(closing.transcript)
    );
  }
}
