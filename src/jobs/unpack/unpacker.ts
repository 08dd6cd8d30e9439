import { type IndexedArchive, IndexedCursor } from "../../archive/index/indexed-archive.js";
import { checkStream, type StreamCursor } from "../../archive/read/cursor.js";
import type { OpenStream, StreamInfo } from "../../archive/read/open-stream.js";
import { opensFirstFragment, ENCRYPTED_FRAGMENT_SIZE } from "../../codec/cipher.js";
import { EstreamError, isArchiveFault, reword } from "../../errors.js";
import { type Member, splitGroup } from "../../format/group-table.js";
import type { Metadata } from "../../format/metadata.js";
import { type Batches, holdingBack } from "../../io/batches.js";
import { release } from "../../io/buffer-pool.js";
import { readUpTo } from "../../io/source.js";
import { count, groupDigits, quote } from "../../text/messages.js";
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
  /** Gives how many of a content's names it has placed. With none, the content is unread. */
  place(names: string[], metadata: Metadata, content: Batches): Promise<number>;
  /** A faster way to place a whole group. Undefined if it has not taken this one. */
  placeGroup?(stream: OpenStream, members: Member[]): Promise<number | undefined>;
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
    // A stream is compared with its item only as it ends, and what is printed cannot be taken back.
    const place: Placer["place"] = (names, metadata, content) =>
      placer.place(names, metadata, holdingBack(content));
    await this.run(cursor, placer.isStream ? { ...placer, place } : placer).finally(() =>
      cursor.close(),
    );
  }

  /** Whether a stream was asked for and can be read. */
  wants(stream: StreamInfo): boolean {
    const selected = this.filter.selects(stream).length > 0;
    if (!stream.locked) return selected;
    this.mayHaveMatched ||= stream.hidden;
    if (selected || stream.hidden) this.locked.add(stream);
    return false;
  }

  /** A group's members, each with only the names that were asked for. */
  selectedIn(members: Member[]): Member[] {
    return members.map(({ names, metadata }) => ({
      names: names.filter((name) => this.filter.includes(name)),
      metadata,
    }));
  }

  /** Gives false for a content that has no place. */
  async place(
    placer: Placer,
    names: string[],
    metadata: Metadata,
    content: Batches,
  ): Promise<boolean> {
    const placed = await placer.place(names, metadata, content);
    this.placed += placed;
    this.limit?.checkEntries(placer.folderCount());
    return placed > 0;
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
      const { name, members } = stream;
      const isWanted = this.wants(stream);
      const found = isWanted && !members && readMetadata(stream, cursor);
      const metadata = found instanceof Promise ? await found : found;
      try {
        if (isWanted && members) await this.placeGroup(stream, this.selectedIn(members), placer);
        const content = (metadata && this.limit?.limited(stream, metadata, 1)) || stream;
        if (metadata && (await this.place(placer, [name], metadata, content))) continue;
        if (isWanted && members) continue;
        const unasked =
          stream.scanner.canSeek && !metadata && !(stream.locked && this.filter.includes(name));
        await (unasked ? this.passOver(stream) : checkStream(stream));
      } catch (error) {
        await this.onFailure(stream, cursor, error);
      }
    }
  }

  private async placeGroup(stream: OpenStream, members: Member[], placer: Placer): Promise<void> {
    const { limit, job } = this;
    const placed = limit ? undefined : await placer.placeGroup?.(stream, members);
    if (placed !== undefined) return void (this.placed += placed);
    for await (const [{ names, metadata }, content] of splitGroup(stream, members)) {
      if (names.length === 0) continue;
      await job.control.checkpoint();
      await this.place(
        placer,
        names,
        metadata,
        limit?.limited(content, metadata, names.length) ?? content,
      ).catch((error) => {
        if (!(error instanceof Unplaceable)) throw error;
        job.tolerate(error);
        for (const link of names.slice(1))
          job.tolerate(reword(error, `${quote(link)} is a hard link to that`));
      });
    }
    // A lone, large file that has no place is still unread.
    for await (const batch of stream) release(batch);
  }

  /** Skips a stream, but decrypts its first fragment: only that ties an unsigned seal to the data key. */
  private async passOver(stream: OpenStream): Promise<void> {
    const { key, start, scanner } = stream;
    scanner.passOverStream();
    if (!key?.secret || !start.nonce || (key.proved && this.tried >= TRIED_STREAMS)) return;
    this.tried++;
    const head = await readUpTo(stream.stored, ENCRYPTED_FRAGMENT_SIZE);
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

  /** Each of a content's names counts, as a hard link may have to be a copy. */
  async *limited(content: Batches, { type }: Metadata, names: number): Batches {
    const before = this.size;
    for await (const batch of content) {
      if ((this.size += names * batch.length) > this.maxSize)
        throw tooLarge(count(this.maxSize, "byte"));
      yield batch;
    }
    if (this.size > before) this.withContent += names;
    else if (type === "file") this.emptyFiles += names;
  }

  checkEntries(folders: number): void {
    const allowed = FREE_ENTRIES + Math.floor(this.maxSize / BYTES_PER_ENTRY) + this.withContent;
    if (folders + this.emptyFiles <= allowed) return;
    throw tooLarge(`${groupDigits(allowed)} folders and empty files`);
  }
}
