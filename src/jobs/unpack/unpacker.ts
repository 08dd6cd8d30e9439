// The main loop of `unpack`: it goes through an archive's streams, hands the selected members to a
// Placer, and skips or checks the other streams. The limit of --max-size is enforced here too.
import { type IndexedArchive, IndexedCursor } from "../../archive/index/indexed-archive.js";
import { checkStream, type StreamCursor } from "../../archive/read/cursor.js";
import type { OpenStream, StreamInfo } from "../../archive/read/open-stream.js";
import { decryptsFirstFragment, ENCRYPTED_FRAGMENT_SIZE } from "../../codec/cipher.js";
import { EstreamError, isArchiveFault, reword } from "../../errors.js";
import { type SelectedMember, splitContent } from "../../format/members.js";
import type { Metadata } from "../../format/metadata.js";
import { type Batches, holdingBack } from "../../io/batches.js";
import { readUpTo } from "../../io/source.js";
import { count, groupDigits, quote } from "../../text/messages.js";
import { Unplaceable } from "../../tree/write/staged-file.js";
import type { Job } from "../job.js";
import { type LockedStreams, preferSealFault, type StreamFilter } from "../select-streams.js";

/** The first fragment is decrypted for this many skipped streams, and after that only to prove a new key. */
const TRIED_STREAMS = 256;

/** Where an unpack puts the members: into staging, or into an output stream. */
export interface Placer {
  /** True if the output is a stream, so that nothing written can be taken back. */
  isStream: boolean;
  /** Returns a folder in which a salvage may keep its temporary file. */
  spoolFolder(): string;
  /** Places one member, and returns how many of its names were placed. If none was, the content is unread. */
  place(names: string[], metadata: Metadata, content: Batches): Promise<number>;
  /**
   * A faster way to place the members of a short stream, whose files are then written in the background.
   * Returns how many names it placed, or undefined if it has left the stream untouched.
   */
  queue?: (stream: OpenStream, members: SelectedMember[]) => Promise<number | undefined>;
  /** Resolves once all queued files have been written, or rejects with the first error among them. */
  drain?(): Promise<void>;
  folderCount(): number;
}

/**
 * Returns whether `error` is our own refusal, such as of an unsafe name, rather than a fault or an I/O
 * error.
 */
function isRefusal(error: unknown): boolean {
  return error instanceof EstreamError && error.code !== "io" && !isArchiveFault(error);
}

/** Takes the selected streams out of an archive. */
export class Unpacker {
  /** How many names have been placed. */
  placed = 0;
  /** Whether a locked stream has hidden names, which a pattern that matched nothing might have matched. */
  private mayHaveMatched = false;
  /** How many skipped streams have had their first fragment decrypted. */
  private tried = 0;

  constructor(
    readonly filter: StreamFilter,
    readonly locked: LockedStreams,
    readonly limit: SizeLimit | undefined,
    readonly job: Job,
  ) {}

  /** Places the selected members of all streams that `cursor` returns, and throws the first error. */
  async run(cursor: StreamCursor, placer: Placer): Promise<void> {
    const failure = await this.placeAll(cursor, placer).catch((error: unknown) => ({ error }));
    // Files are written in the background, so an earlier file may still fail. Its error is the one to
    // report, unless it is a refusal that tampering, shown by the later fault, would explain.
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
    // A stream is compared with its entry in the index only at its end, and printed bytes cannot be
    // taken back. So the last MiB of each stream is held back until then.
    const place: Placer["place"] = (names, metadata, content) =>
      placer.place(names, metadata, holdingBack(content));
    await this.run(cursor, placer.isStream ? { ...placer, place } : placer).finally(() =>
      cursor.close(),
    );
  }

  /**
   * Returns whether a stream holds a selected name and can be read. A locked stream that may hold one
   * is counted in `locked`.
   */
  wants(stream: StreamInfo): boolean {
    const selected = this.filter.selectNames(stream).length > 0;
    if (!stream.locked) return selected;
    this.mayHaveMatched ||= stream.hidden;
    if (selected || stream.hidden) this.locked.add(stream);
    return false;
  }

  /** Places one member under the given names, and counts them. */
  async place(
    placer: Placer,
    names: string[],
    metadata: Metadata,
    content: Batches,
  ): Promise<void> {
    const placed = await placer.place(names, metadata, content);
    this.placed += placed;
    this.limit?.checkEntries(placer.folderCount());
  }

  /** Throws if a pattern has matched nothing, or if the job was cancelled. Call it at the archive's end. */
  finish(): void {
    const { filter, job } = this;
    if (this.mayHaveMatched && filter.selection.unmatched.length > 0) this.locked.requireNone();
    filter.finish();
    job.lastCheck();
  }

  private async placeAll(cursor: StreamCursor, placer: Placer): Promise<undefined> {
    for (let stream = await cursor.next(); stream; stream = await cursor.next()) {
      let members: SelectedMember[] | undefined;
      try {
        if (this.wants(stream)) members = this.filter.selectMembers(stream);
      } catch (error) {
        await preferSealFault(cursor, stream.locate(error));
      }
      try {
        const queued = members && (await placer.queue?.(stream, members));
        if (queued !== undefined) this.placed += queued;
        else if (members) await this.placeOneByOne(stream, members, placer);
        else await this.skip(stream);
      } catch (error) {
        await this.onFailure(stream, cursor, error);
      }
    }
  }

  private async placeOneByOne(
    stream: OpenStream,
    members: SelectedMember[],
    placer: Placer,
  ): Promise<void> {
    const { limit, job } = this;
    const parts = splitContent(stream, stream.contentSize, members);
    for await (const [{ names, metadata }, bytes] of parts) {
      await job.control.checkpoint();
      try {
        const content = limit?.limited(bytes, metadata, names.length) ?? bytes;
        await this.place(placer, names, metadata, content);
      } catch (error) {
        if (!(error instanceof Unplaceable)) throw error;
        job.tolerate(error);
        for (const link of names.slice(1))
          job.tolerate(reword(error, `${quote(link)} is a hard link to that file`));
      }
    }
    // The content of a member that was not placed may be unread, and must still be checked.
    await stream.discardContent();
  }

  /** Goes past a stream that is not wanted. It is checked if it was asked for but is locked, or comes from a pipe. */
  private skip(stream: OpenStream): Promise<unknown> {
    const wasAskedFor = stream.locked && this.filter.selectNames(stream).length > 0;
    return stream.scanner.canSeek && !wasAskedFor ? this.passOver(stream) : checkStream(stream);
  }

  /**
   * Skips a stream's data, but decrypts its first fragment. An unsigned seal is checked with the data
   * key, so it proves nothing until that key is shown to be the one that encrypted the streams.
   */
  private async passOver(stream: OpenStream): Promise<void> {
    const { key, start, scanner } = stream;
    scanner.passOverStream();
    if (!key?.secret || !start.nonce || (key.proved && this.tried >= TRIED_STREAMS)) return;
    this.tried++;
    const head = await readUpTo(stream.stored, ENCRYPTED_FRAGMENT_SIZE);
    if (!decryptsFirstFragment(head, key.secret, start.nonce)) {
      throw new EstreamError("not-authentic", "the encrypted data was changed or damaged");
    }
    key.proved = true;
  }

  private async onFailure(
    stream: OpenStream,
    cursor: StreamCursor,
    error: unknown,
  ): Promise<never> {
    if (isArchiveFault(error)) throw stream.locate(error);
    // Only a queued file fails this way here. Nothing is queued under --keep-going, so this throws, with its hint.
    if (error instanceof Unplaceable) this.job.tolerate(error);
    if (isRefusal(error)) await preferSealFault(cursor, error);
    throw error;
  }
}

/**
 * Folders and empty files take disk space too, so --max-size limits their number. It allows
 * FREE_ENTRIES of them, one more for each BYTES_PER_ENTRY of the limit, and one more for each file
 * with content.
 */
const FREE_ENTRIES = 4096;
const BYTES_PER_ENTRY = 512;

/** The error for output past --max-size. It is not damage, so a salvage does not go on after it. */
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

  /**
   * Passes `content` on, and throws once the limit is passed. The bytes count once for each of the
   * file's `names`, because a hard link becomes a copy where the file system has no links.
   */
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

  /** Throws if there are too many folders and empty files. */
  checkEntries(folders: number): void {
    const allowed = FREE_ENTRIES + Math.floor(this.maxSize / BYTES_PER_ENTRY) + this.withContent;
    if (folders + this.emptyFiles <= allowed) return;
    throw tooLarge(`${groupDigits(allowed)} folders and empty files`);
  }
}
