import { checkStream } from "../archive/check.js";
import type { Cursor } from "../archive/cursor.js";
import type { OpenStream } from "../archive/open-stream.js";
import { EstreamError, isArchiveFault } from "../errors.js";
import type { Batches } from "../io/batches.js";
import type { Metadata } from "../tree/metadata.js";
import { Unplaceable } from "../tree/write/staged-file.js";
import type { Job } from "./job.js";
import type { LockedStreams } from "./locked-streams.js";
import { preferSealFault, readMetadata, type StreamFilter } from "./select-streams.js";
import type { SizeLimit } from "./size-limit.js";

/** Where an unpack puts its streams. */
export interface Placer {
  /** Returns undefined, with the content unread, for a stream that has no place there. */
  place(name: string, metadata: Metadata, content: Batches): Promise<void> | undefined;
  folderCount(): number;
}

/** Takes the selected streams out of an archive, and checks all the others. */
export class Unpacker {
  /** How many streams were placed whole. */
  placed = 0;

  constructor(
    readonly cursor: Cursor,
    private readonly filter: StreamFilter,
    readonly locked: LockedStreams,
    private readonly limit: SizeLimit | undefined,
    private readonly job: Job,
  ) {}

  async run(placer: Placer): Promise<void> {
    const { cursor, filter, locked, job } = this;
    let mayHaveMatched = false;
    for (let stream = await cursor.next(); stream; stream = await cursor.next()) {
      const selected = filter.includes(stream);
      if (stream.locked) {
        mayHaveMatched ||= stream.hidden;
        if (selected || stream.hidden) locked.add(stream);
        continue;
      }
      const metadata = selected && (await readMetadata(stream, cursor));
      try {
        const content = (metadata && this.limit?.limited(stream, metadata)) || stream;
        const placing = metadata && placer.place(stream.name, metadata, content);
        if (placing) job.working(stream.name);
        await (placing || checkStream(stream));
        if (placing) this.placed++;
        this.limit?.checkEntries(placer.folderCount());
      } catch (error) {
        await this.onFailure(stream, error);
      }
    }
    if (mayHaveMatched && filter.selection.unmatched.length > 0) locked.requireNone();
    filter.finish();
    job.reportProgress();
    job.pace.check();
  }

  private async onFailure(stream: OpenStream, error: unknown): Promise<void> {
    if (isArchiveFault(error)) throw stream.locate(error);
    if (error instanceof Unplaceable) {
      this.job.tolerate(error);
      return checkStream(stream);
    }
    if (error instanceof EstreamError && error.code !== "io")
      await preferSealFault(this.cursor, error);
    throw error;
  }
}
