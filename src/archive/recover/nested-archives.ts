// After damage, the blocks that a search finds may be those of another archive, stored in a clear
// stream. That shows only later: such a segment of blocks begins with a header, or breaks off inside
// a data block, or ends in an EOF block that is not the last. But a header may also begin a second
// copy of this very archive, as when a download was started again and appended.
import { HEADER } from "../../format/encode.js";
import { BUFFER_SIZE } from "../../io/buffer-pool.js";

export interface ByteRange {
  start: number;
  end: number;
}

/** Blocks that follow one another with no fault. `end` is where its last good stream ends. */
interface Segment extends ByteRange {
  /** It is known to be the outer archive's. */
  trusted: boolean;
  hasHeader: boolean;
  /** Its first bytes are the input's first bytes. */
  repeatsStart: boolean;
  /** It began inside a data block that ends here, and has not got past that. */
  insideUntil: number;
}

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
  /** Ended in an EOF block. If nothing but junk follows, that was the archive's own. */
  private inDoubt: ByteRange | undefined;

  constructor(
    private readonly onForeign: (range: ByteRange) => void,
    private readonly onRestart?: (offset: number) => void,
  ) {}

  get trusted(): boolean {
    return this.current.trusted;
  }

  get isFirst(): boolean {
    return this.previous === undefined;
  }

  get looksForeign(): boolean {
    return this.current.hasHeader || this.current.insideUntil > 0;
  }

  begin(start: number, hasHeader: boolean, repeatsStart: boolean, dataEnd: number): void {
    if (this.inDoubt && !hasHeader) this.onForeign(this.inDoubt);
    if (!hasHeader) this.inDoubt = undefined;
    this.previous = this.current;
    const insideUntil = dataEnd > start ? dataEnd : 0;
    this.current = { start, end: start, trusted: false, hasHeader, repeatsStart, insideUntil };
  }

  /** A stream has checked out. One under a key of the outer archive's settles the matter. */
  streamEnded(end: number, underOuterKey: boolean): void {
    const { current } = this;
    current.end = end;
    if (underOuterKey) this.trust();
    if (current.trusted || end > current.insideUntil) current.insideUntil = 0;
  }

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
    // The segment before it may be the part of the same archive whose data block has lost its head.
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
