import { type IndexedArchive, IndexedCursor } from "../../archive/index/indexed-archive.js";
import { checkStream, type StreamCursor } from "../../archive/read/cursor.js";
import type { OpenStream, StreamInfo } from "../../archive/read/open-stream.js";
import { opensFirstFragment, SEALED_FRAGMENT_SIZE } from "../../codec/cipher.js";
import { EstreamError, isArchiveFault } from "../../errors.js";
import type { Batches } from "../../io/batches.js";
import { readUpTo } from "../../io/source.js";
import { count, groupDigits } from "../../text/messages.js";
import type { Metadata } from "../../tree/metadata.js";
import { Unplaceable } from "../../tree/write/staged-file.js";
import type { Job } from "../job.js";
import {
  type LockedStreams,
  preferSealFault,
  readMetadata,
  type StreamFilter,
} from "../select-streams.js";

/** Of the skipped streams, this many have their first fragment decrypted, as has one for each key. */
const TRIED_STREAMS = 256;

/** Where an unpack puts its streams. */
export interface Placer {
  isStream: boolean;
  /** Where a salvage may keep its temporary file. */
  spoolFolder(): string;
  /** Gives false, with the content unread, for a stream that has no place there. */
  place(name: string, metadata: Metadata, content: Batches): Promise<boolean>;
  /** Resolves once all that was placed has been opened and written. */
  drain?(): Promise<void>;
  folderCount(): number;
}

/** Whether we declined a stream, as for an unsafe name, with no damage or I/O error involved. */
function isRefusal(error: unknown): boolean {
  return error instanceof EstreamError && error.code !== "io" && !isArchiveFault(error);
}

/** Takes the selected streams out of an archive. */
export class Unpacker {
  /** How many streams were placed whole. */
  placed = 0;
  private mayHaveMatched = false;
  private tried = 0;

  constructor(
    readonly filter: StreamFilter,
    readonly locked: LockedStreams,
    readonly limit: SizeLimit | undefined,
    readonly job: Job,
  ) {}

  async run(cursor: StreamCursor, placer: Placer): Promise<void> {
    const failure = await this.placeAll(cursor, placer).catch((error: unknown) => ({ error }));
    // Files are written in the background, so an earlier stream may yet fail. That error comes first.
    await placer.drain?.().catch((earlier) => {
      const tampered = cursor.sealPending && isArchiveFault(failure?.error);
      if (tampered && isRefusal(earlier)) return;
      if (earlier instanceof Unplaceable) this.job.tolerate(earlier);
      throw earlier;
    });
    if (failure) throw failure.error;
    this.finish();
  }

  /** As `run`, but reads only the streams that were asked for. */
  async runIndexed(archive: IndexedArchive, placer: Placer): Promise<void> {
    const cursor = await IndexedCursor.over(archive, (stream) => this.wants(stream));
    this.job.totalBytes = this.job.control.bytesRead + cursor.size;
    await this.run(cursor, placer).finally(() => cursor.close());
  }

  /** Whether a stream was asked for and can be read. */
  wants(stream: StreamInfo): boolean {
    const selected = this.filter.includes(stream);
    if (!stream.locked) return selected;
    this.mayHaveMatched ||= stream.hidden;
    if (selected || stream.hidden) this.locked.add(stream);
    return false;
  }

  /** Gives false for a stream that has no place. */
  async place(
    placer: Placer,
    name: string,
    metadata: Metadata,
    content: Batches,
  ): Promise<boolean> {
    if (!(await placer.place(name, metadata, content))) return false;
    this.placed++;
    this.limit?.checkEntries(placer.folderCount());
    return true;
  }

  /** Call at the archive's end. */
  finish(): void {
    const { filter, job } = this;
    if (this.mayHaveMatched && filter.selection.unmatched.length > 0) this.locked.requireNone();
    filter.finish();
    job.lastCheck();
  }

  private async placeAll(cursor: StreamCursor, placer: Placer): Promise<undefined> {
    for (let stream = await cursor.next(); stream; stream = await cursor.next()) {
      const found = this.wants(stream) && readMetadata(stream, cursor);
      const metadata = found instanceof Promise ? await found : found;
      try {
        const content = (metadata && this.limit?.limited(stream, metadata)) || stream;
        if (metadata && (await this.place(placer, stream.name, metadata, content))) continue;
        const unasked =
          stream.scanner.canSeek && !metadata && !(stream.locked && this.filter.includes(stream));
        await (unasked ? this.passOver(stream) : checkStream(stream));
      } catch (error) {
        await this.onFailure(stream, cursor, error);
      }
    }
  }

  /** Skips a stream, but decrypts its first fragment: only that ties an unsigned seal to the data key. */
  private async passOver(stream: OpenStream): Promise<void> {
    const { key, start, scanner } = stream;
    scanner.passOverStream();
    if (!key?.secret || !start.nonce || (key.proved && this.tried >= TRIED_STREAMS)) return;
    this.tried++;
    const head = await readUpTo(stream.stored, SEALED_FRAGMENT_SIZE);
    if (!opensFirstFragment(head, key.secret, start.nonce)) {
      throw new EstreamError("not-authentic", "the encrypted data was changed or damaged");
    }
    key.proved = true;
  }

  private async onFailure(
    stream: OpenStream,
    cursor: StreamCursor,
    error: unknown,
  ): Promise<unknown> {
    if (isArchiveFault(error)) throw stream.locate(error);
    if (error instanceof Unplaceable) {
      this.job.tolerate(error);
      return checkStream(stream);
    }
    if (isRefusal(error)) await preferSealFault(cursor, error);
    throw error;
  }
}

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

  async *limited(content: Batches, { type }: Metadata): Batches {
    const before = this.size;
    for await (const batch of content) {
      if ((this.size += batch.length) > this.maxSize) throw tooLarge(count(this.maxSize, "byte"));
      yield batch;
    }
    if (this.size > before) this.withContent++;
    else if (type === "file") this.emptyFiles++;
  }

  checkEntries(folders: number): void {
    const allowed = FREE_ENTRIES + Math.floor(this.maxSize / BYTES_PER_ENTRY) + this.withContent;
    if (folders + this.emptyFiles <= allowed) return;
    throw tooLarge(`${groupDigits(allowed)} folders and empty files`);
  }
}
