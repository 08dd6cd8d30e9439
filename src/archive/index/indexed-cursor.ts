import type { Source } from "../../io/source.js";
import { Cursor, type StreamCursor } from "../read/cursor.js";
import type { OpenStream, StreamInfo } from "../read/open-stream.js";
import type { IndexedArchive, IndexedStream } from "./indexed-archive.js";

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
        if (held.length < MAX_HELD_STREAMS) held.push(stream);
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
    const maxGap = SEEKS_WORTH_SAVING * archive.stored.seekCost;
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
