// Tells an archive's own streams from those of another archive that is stored inside it. After damage, a
// search for the next block can land inside an unencrypted stream whose content is itself an archive. That
// shows only later, in one of three ways: the blocks found begin with a header, or break off inside a data
// block, or end in an EOF block that is not the input's last. A header can also begin a second copy of the
// same archive, as when a download was started again and appended.
import { HEADER } from "../../format/encode.js";
import { BUFFER_SIZE } from "../../io/buffer-pool.js";

export interface ByteRange {
  start: number;
  end: number;
}

/**
 * A segment is a run of blocks that follow one another with no fault. Its `end` is where its last good
 * stream ends.
 */
interface Segment extends ByteRange {
  /** The segment is known to belong to the outer archive, which is the one being read. */
  trusted: boolean;
  hasHeader: boolean;
  /** The segment starts with the same bytes as the input does, so it may be a second copy of the archive. */
  repeatsStart: boolean;
  /**
   * If the segment began inside a data block and none of its streams has ended past that block, this is
   * the offset where the block ends. Otherwise it is 0.
   */
  insideUntil: number;
}

/**
 * Follows the segments as they are read. It calls `onForeign` with each range that turns out to be a
 * nested archive, and `onRestart` where a second copy of the archive begins.
 */
export class NestedArchives {
  private current: Segment = {
    start: 0,
    end: 0,
    trusted: true,
    hasHeader: false,
    repeatsStart: false,
    insideUntil: 0,
  };
  private previous: Segment | undefined;
  /**
   * A segment that ended in an EOF block with more bytes after it. If only junk follows, the segment was
   * the outer archive's end. If more of the outer archive follows, it was a nested archive.
   */
  private inDoubt: ByteRange | undefined;

  constructor(
    private readonly onForeign: (range: ByteRange) => void,
    private readonly onRestart?: (offset: number) => void,
  ) {}

  get trusted(): boolean {
    return this.current.trusted;
  }

  /** Whether the current segment is the first, which means that no damage has interrupted the blocks yet. */
  get isFirst(): boolean {
    return this.previous === undefined;
  }

  /** Whether the current segment, so far, looks like part of a nested archive. */
  get looksForeign(): boolean {
    return this.current.hasHeader || this.current.insideUntil > 0;
  }

  /**
   * Starts a segment at `start`, where a search has found a block. `dataEnd` is the furthest end of any
   * data block that the search passed.
   */
  begin(start: number, hasHeader: boolean, repeatsStart: boolean, dataEnd: number): void {
    if (this.inDoubt && !hasHeader) this.onForeign(this.inDoubt);
    if (!hasHeader) this.inDoubt = undefined;
    this.previous = this.current;
    const insideUntil = dataEnd > start ? dataEnd : 0;
    this.current = { start, end: start, trusted: false, hasHeader, repeatsStart, insideUntil };
  }

  /**
   * Notes that a stream has passed its checks. If one of the outer archive's data keys decrypted it, the
   * segment must be the outer archive's.
   */
  streamEnded(end: number, underOuterKey: boolean): void {
    const { current } = this;
    current.end = end;
    if (underOuterKey) this.trust();
    if (current.trusted || end > current.insideUntil) current.insideUntil = 0;
  }

  /** Ends the current segment, and decides from the way that it ended whether it was nested. */
  end(how: "fault" | "an EOF block with more after it" | "the last EOF block"): void {
    const { current, previous } = this;
    if (current.repeatsStart && how === "the last EOF block") this.trust();
    if (current.trusted) return;
    if (current.hasHeader) return this.dropNested(current);
    if (how === "the last EOF block") return;
    if (current.insideUntil === 0) {
      if (how !== "fault") this.inDoubt = { ...current };
      return;
    }
    // This segment was nested. The one before it may be an earlier part of the same nested archive, which
    // was not noticed because the damage hit the head of the data block around it.
    const fitsOneBlock = previous && previous.end - previous.start <= BUFFER_SIZE;
    if (fitsOneBlock && !previous.trusted) this.dropNested(previous);
    this.dropNested(current);
  }

  private trust(): void {
    const { current } = this;
    if (current.hasHeader) this.onRestart?.(current.start - HEADER.length);
    current.trusted = true;
    current.hasHeader = false;
  }

  private dropNested(segment: Segment): void {
    if (segment.end > segment.start) this.onForeign({ start: segment.start, end: segment.end });
    segment.end = segment.start;
  }
}
