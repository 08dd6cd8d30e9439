// Reads a long range over several connections, and delivers its bytes in order.
//
// S3 and many web servers limit the speed of each connection. More connections cost requests and
// memory, so a range starts on one, and is split only once that has kept its reader waiting.
import { EstreamError } from "../../errors.js";
import { clock } from "../../io/job-control.js";
import type { Source } from "../../io/source.js";
import { Download, type Origin } from "./download.js";

const PIECE_SIZE = 2 << 20;
/** One connection is enough unless it falls `MAX_LAG_MS` behind this pace, about 200 MB/s. */
const BYTES_PER_MS = 200_000;
const MAX_LAG_MS = 100;
/**
 * How many more pieces all downloads in this process may hold. The limit keeps the process under
 * 300 MB, even with an upload's parts in memory too.
 */
let sparePieces = 12;

/**
 * Reads a range in order, and then `suffix`. It never fetches more ahead of its reader than the reader
 * has already taken, so a reader that stops early wastes little.
 */
export class ParallelDownload implements Source {
  /** The download that streams on one connection. If there is one, its bytes come before those of `pieces`. */
  private single: Download | undefined;
  private readonly pieces: Download[] = [];
  /** How many milliseconds the reader has waited beyond what `BYTES_PER_MS` allows. */
  private lag = 0;
  /** One more piece may be fetched at once for each `PIECE_SIZE` that the reader gets past this position. */
  private rampStart: number;
  /**
   * How many bytes to read on one connection after a piece has failed. It doubles with each
   * failure.
   */
  private setback = PIECE_SIZE;
  private isClosed = false;

  constructor(
    private readonly origin: Origin,
    private position: number,
    private readonly end: number,
    private readonly suffix: Source,
  ) {
    this.rampStart = position;
  }

  async read(into: Buffer): Promise<number> {
    const { origin, end, pieces } = this;
    while (this.position < end) {
      if (this.isClosed)
        throw new EstreamError(
          "io",
          `${origin.resource.action}: the download was closed before its end`,
        );
      if (pieces.length === 0) this.single ??= new Download(origin, { start: this.position, end });
      if (this.lag > MAX_LAG_MS && !origin.resource.mayExpire) this.addPieces();
      const asked = clock();
      const read = await (this.single?.read(into) ?? this.readPiece(into));
      if (this.lag <= MAX_LAG_MS) this.lag += clock() - asked - read / BYTES_PER_MS;
      this.position += read;
      if (read > 0) return read;
      this.single = undefined;
    }
    return this.suffix.read(into);
  }

  close(): void {
    this.isClosed = true;
    this.single?.close();
    this.dropPieces(Infinity);
  }

  private addPieces(): void {
    const { origin, end, pieces, single } = this;
    while (sparePieces > 0 && (pieces.length + 1) * PIECE_SIZE <= this.position - this.rampStart) {
      const start = pieces.at(-1)?.end ?? single!.position + PIECE_SIZE;
      if (start >= end || single?.gotRange === false) return;
      if (pieces.length === 0) single!.end = start;
      sparePieces--;
      pieces.push(
        new Download(origin, { start, end: Math.min(end, start + PIECE_SIZE), isAhead: true }),
      );
    }
  }

  private async readPiece(into: Buffer): Promise<number> {
    try {
      const read = await this.pieces[0].read(into);
      if (read === 0) this.dropPieces(1);
      return read;
    } catch {
      // The server may allow only one connection, so fall back to that. If the cause is another,
      // the single download meets it too, and retries or reports it.
      this.dropPieces(Infinity);
      this.rampStart = this.position + (this.setback *= 2);
      return 0;
    }
  }

  private dropPieces(count: number): void {
    for (const piece of this.pieces.splice(0, count)) {
      piece.close();
      sparePieces++;
    }
  }
}
