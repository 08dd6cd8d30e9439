import { Transcript } from "../../crypto/transcript.js";
import type { Block } from "../../format/blocks.js";
import { decodePiece, findLocator, indexBlockKind } from "../../format/index-blocks.js";
import type { Scanner } from "../read/scanner.js";
import { Spans } from "./index-writer.js";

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
    // An empty piece would cost work, and bring the comparison no nearer its end.
    const isUseful = piece && (piece.spans.length > 0 || this.firstPiece === block.offset);
    this.sound =
      isUseful === true &&
      piece.spans.every((span) => span === this.spans.list[this.spansCompared++]);
    if (piece) this.transcript.append(piece.items);
  }

  /** Whether the archive has an index, or part of one, that does not fit it. Call at the end. */
  isStale(scanner: Scanner): boolean {
    const { closing } = scanner.seal;
    const locator = findLocator(scanner.lastBytes());
    if (!locator || !closing || !this.sound) return this.present || locator !== undefined;
    const sealOffset = scanner.parser.position - locator.sealFromEnd;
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
