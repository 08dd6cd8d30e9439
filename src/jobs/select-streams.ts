import { checkStream } from "../archive/check.js";
import type { Cursor } from "../archive/cursor.js";
import type { OpenStream } from "../archive/open-stream.js";
import type { Reporter } from "../cli/display/reporter.js";
import type { Access } from "../cli/options/reading-keys.js";
import { EstreamError, isArchiveFault } from "../errors.js";
import type { Batches } from "../io/batches.js";
import { count } from "../text/count.js";
import { describeStream, type Metadata } from "../tree/metadata.js";
import { Selection } from "../tree/patterns.js";
import { requireMatches } from "./read-archive.js";

/** Puts a stream somewhere, or returns undefined if it has no place there. */
export type Placer = (
  name: string,
  metadata: Metadata,
  content: Batches,
) => Promise<void> | undefined;

/** In a sealed archive a bad name or bad metadata may be tampering, which is then what to report. */
async function preferSealFault(cursor: Cursor, refusal: unknown): Promise<never> {
  while (cursor.scanner.seal.sealed && (await cursor.next()));
  throw refusal;
}

export async function readMetadata(stream: OpenStream, cursor: Cursor): Promise<Metadata> {
  try {
    return describeStream(stream.name, stream.start.extra);
  } catch (error) {
    return preferSealFault(cursor, stream.locate(error));
  }
}

/** Takes the selected streams out of an archive, and checks all the others. */
export class Unpacking {
  /** How many streams were placed whole. */
  placed = 0;
  private readonly selection: Selection;
  private size = 0;

  constructor(
    patterns: string[],
    private readonly access: Access,
    private readonly reporter: Reporter,
    private readonly maxSize: number | undefined,
  ) {
    this.selection = new Selection(patterns);
  }

  async run(cursor: Cursor, place: Placer): Promise<void> {
    const { selection, access } = this;
    let mayHaveMatched = false;
    for (let stream = await cursor.next(); stream; stream = await cursor.next()) {
      const selected = selection.includes(stream.name);
      if (stream.locked) {
        mayHaveMatched ||= stream.hidden;
        if (selected || stream.hidden) access.noteLocked(stream);
        continue;
      }
      const metadata = selected && (await readMetadata(stream, cursor));
      try {
        const placing = metadata && place(stream.name, metadata, this.limited(stream));
        if (placing) this.reporter.working(stream.name);
        await (placing || checkStream(stream));
        if (placing) this.placed++;
      } catch (error) {
        if (isArchiveFault(error)) throw stream.locate(error);
        if (error instanceof EstreamError && error.code !== "io")
          await preferSealFault(cursor, error);
        throw error;
      }
    }
    if (mayHaveMatched && selection.unmatched.length > 0) access.requireUnlocked();
    requireMatches(selection);
  }

  private limited(stream: OpenStream): Batches {
    const { maxSize } = this;
    if (maxSize === undefined) return stream;
    return {
      wait: () => stream.wait(),
      take: () => {
        const batch = stream.take();
        if (typeof batch === "number" || (this.size += batch.length) <= maxSize) return batch;
        throw new EstreamError("too-large", `the output would pass ${count(maxSize, "byte")}`, {
          hint: "raise --max-size if you trust the archive",
        });
      },
    };
  }
}
