import { EstreamError } from "../../errors.js";
import type { Batches } from "../../io/batches.js";
import { END } from "../../io/source.js";
import { count, groupDigits } from "../../text/count.js";
import type { Metadata } from "../../tree/metadata.js";

/** Folders and empty files take room too. This many are free, and one more for each 512 bytes allowed. */
const FREE_ENTRIES = 4096;
const BYTES_PER_ENTRY = 512;

/** Passing --max-size is not damage, so it stops a salvage too. */
export class OverLimit extends EstreamError {}

function tooLarge(what: string): EstreamError {
  return new OverLimit("too-large", `the output would pass ${what}`, {
    hint: "raise --max-size if you trust the archive",
  });
}

/** Enforces --max-size. */
export class SizeLimit {
  private size = 0;
  private withContent = 0;
  private emptyFiles = 0;

  constructor(private readonly maxSize: number) {}

  limited(content: Batches, { type }: Metadata): Batches {
    let empty = true;
    return {
      wait: () => content.wait(),
      take: () => {
        const batch = content.take();
        if (batch === END && empty && type === "file") this.emptyFiles++;
        if (typeof batch === "number") return batch;
        if (empty) this.withContent++;
        empty = false;
        if ((this.size += batch.length) <= this.maxSize) return batch;
        throw tooLarge(count(this.maxSize, "byte"));
      },
    };
  }

  checkEntries(folders: number): void {
    const allowed = FREE_ENTRIES + Math.floor(this.maxSize / BYTES_PER_ENTRY) + this.withContent;
    if (folders + this.emptyFiles <= allowed) return;
    throw tooLarge(`${groupDigits(allowed)} folders and empty files`);
  }
}
