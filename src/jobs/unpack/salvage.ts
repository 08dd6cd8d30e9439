// Carries out `unpack --salvage`, which reads a damaged archive to its end and keeps the intact
// streams. After damage, a stream that we find may belong to another archive that is stored inside this
// one. The index at the end shows which streams are the archive's own, so their content waits in a
// temporary file, the spool, until then. With no index, that is judged from where the damage lies.
import { ArchiveIndex } from "../../archive/index/archive-index.js";
import type { IndexedOptions } from "../../archive/index/indexed-archive.js";
import { checkStream, type Cursor } from "../../archive/read/cursor.js";
import type { CurrentKey, OpenStream, StreamInfo } from "../../archive/read/open-stream.js";
import {
  type FoundStream,
  type IndexMatch,
  matchToIndex,
  shortHash,
} from "../../archive/recover/index-match.js";
import type { ByteRange } from "../../archive/recover/nested-archives.js";
import { PackedList } from "../../archive/recover/packed-list.js";
import { type Gap, Recovery } from "../../archive/recover/recovery.js";
import { FRAGMENT_SIZE } from "../../codec/cipher.js";
import { Chunk, MAGIC } from "../../codec/minlz-framing.js";
import { EstreamError, reword } from "../../errors.js";
import type { StreamStart } from "../../format/blocks.js";
import { hasPlaceholderName } from "../../format/damaged-markers.js";
import { HIDDEN_NAME } from "../../format/data-key.js";
import { splitContent } from "../../format/members.js";
import type { Metadata } from "../../format/metadata.js";
import { type Batches, batchesOf } from "../../io/batches.js";
import { release } from "../../io/buffer-pool.js";
import type { Source, Stored } from "../../io/source.js";
import { lazy } from "../../runtime.js";
import { Spool } from "../../store/file/spool.js";
import { bytesToText, EMPTY, textToBytes } from "../../text/bytes.js";
import { quote } from "../../text/messages.js";
import { Unplaceable } from "../../tree/write/staged-file.js";
import type { Job } from "../job.js";
import { OverLimit, type Placer, type Unpacker } from "./unpacker.js";

/** What a salvage found wrong with an archive, and how far the files that it kept can be trusted. */
export interface Damage {
  /** The first fault. An error that the archive's writer recorded is used only if there is no other. */
  fault: EstreamError;
  /** Whether every stream that was kept equals its entry in an index whose seal holds. */
  vouchedFor: boolean;
  /** Whether a selected stream is under a plain key, with no signature to cover its content. */
  someUnprotected: boolean;
}

/** A member that waits to be placed. The range says where its content lies in the spool. */
interface Saved extends ByteRange {
  name: string;
  /** A hard-linked file's further names. */
  links: string[];
  metadata: Metadata;
  /** Where its stream starts in the archive. */
  offset: number;
  /**
   * Whether its stream has no checksum, encryption or compression, so that only the seal could show
   * damage.
   */
  unchecked: boolean;
  /** A reason to think that its content is wrong. It is ignored if the seal holds. */
  doubt: string | undefined;
  /** A hash of its stream, to recognise a stream that the input holds twice. */
  streamHash: string;
}

function withoutSlash(name: string): string {
  return name.endsWith("/") ? name.slice(0, -1) : name;
}

/**
 * Finds new names for members that damage has given the same name. `pack` writes names in sorted
 * order, so the member that stands in order keeps the name. Returns the new names by position in
 * `saved`.
 */
function settleNames(saved: Iterable<Saved>, job: Job): Map<number, string> {
  const names = Array.from(saved, ({ name }) => name);
  const offsets = Array.from(saved, ({ offset }) => offset);
  const inOrder = (index: number): boolean =>
    [index - 1, index].every(
      (at) =>
        at < 0 ||
        at + 1 === names.length ||
        textToBytes(names[at]).compare(textToBytes(names[at + 1])) <= 0,
    );
  const owners = new Map<string, number>();
  const renamed = new Map<number, string>();
  for (const [index, name] of names.entries()) {
    const rival = owners.get(withoutSlash(name)) ?? index;
    const takesOver = rival === index || (inOrder(index) && !inOrder(rival));
    if (takesOver) owners.set(withoutSlash(name), index);
    if (rival === index) continue;
    const loser = takesOver ? rival : index;
    const newName = `${withoutSlash(name)}.damaged-${offsets[loser]}`;
    renamed.set(loser, newName);
    job.warn(
      `two streams are named ${quote(name)}, and either may be the real one; the other is ${quote(newName)}`,
    );
  }
  return renamed;
}

/**
 * Returns `fault`, with a hint about -O if the archive is cut inside one long file. A salvage keeps
 * nothing of such a file, but -O prints its start. That is not so where the content's size is stated,
 * as in a solid group, because such content is checked as a whole before any of it is printed.
 */
export function withPartialHint(fault: EstreamError, cursor: Cursor): EstreamError {
  const { scanner, latestStream: stream } = cursor;
  const isCut =
    fault.code === "truncated" && scanner.inStream && scanner.storedSize > FRAGMENT_SIZE;
  const canPrint = stream && !stream.namesUnknown && stream.contentSize === undefined;
  if (!isCut || !canPrint || fault.hint !== undefined) return fault;
  const name = quote(stream.names[0]);
  return reword(fault, fault.message, {
    hint: `--salvage keeps only whole streams; -O without it prints ${name} up to the cut, authenticated if it is encrypted`,
  });
}

/** One salvage of one archive. */
export class Salvage {
  private wantsPlainKeyStream = false;
  private fault: EstreamError | undefined;
  private readonly spool = new Spool(lazy(() => this.placer.spoolFolder()));
  private recovery!: Recovery;
  /** Every stream that passed its own checks. */
  private readonly found = new PackedList<FoundStream>();
  /** The selected members of those streams that have not been placed yet. */
  private saved = new PackedList<Saved>();
  /** The members that were written to an output stream before the archive's end was reached. */
  private readonly printed = new PackedList<Saved>();
  /** The offsets of the streams that seem to belong to an archive inside a stream. */
  private readonly nested = new Set<number>();
  private readonly offsets: number[] = [];
  private readonly keys = new Map<Buffer | undefined, CurrentKey>();
  private readonly keysBeforeDamage: CurrentKey[] = [];
  private readonly namedAsLost = new Set<string>();
  private readonly nestedRanges: ByteRange[] = [];
  private readonly identities = new Set<string>();
  /** Whether some fault may have changed bytes. Truncation and error blocks change none. */
  private altered = false;
  /**
   * Whether a saved member can be judged only at the archive's end. To keep the order, all later ones
   * then wait too.
   */
  private mustWait = false;
  private folders = 0;

  constructor(
    private readonly unpacker: Unpacker,
    private readonly placer: Placer,
    private readonly job: Job,
  ) {}

  /** Reads the archive and places what can be kept. Returns undefined if the archive had no damage. */
  async run(
    source: Source,
    stored: Stored | undefined,
    { keyring, signers }: IndexedOptions,
  ): Promise<Damage | undefined> {
    const { job } = this;
    try {
      this.recovery = await Recovery.open(source, keyring, {
        signers,
        control: job.control,
        hashAll: true,
        onKey: (key) => {
          this.keys.set(key.secret, key);
          if (this.recovery.nesting.isFirst && key.secret) this.keysBeforeDamage.push(key);
        },
        onFault: (fault) => {
          this.note(fault);
          job.warn(fault.message);
        },
        onForeign: (range) => this.markNested(range),
        onRestart: (offset) =>
          job.warn(`the archive starts again at byte ${offset}; what was lost is taken from there`),
      });
      await this.recovery.run({
        read: (stream) => this.save(stream),
        stopped: (fault, search) => this.goOnAfter(fault, search),
      });
      const match = this.fault && (await this.matchIndex(stored ?? this.recovery.tail()));
      if (match) this.keepListed(match);
      else this.keepLikely();
      await this.placeSaved(
        this.fault && !this.placer.isStream ? settleNames(this.saved, job) : undefined,
      );
      if (!this.fault) return void this.unpacker.finish();
      let isListed = match !== undefined;
      for (const { offset } of this.printed) isListed &&= !match!.unlisted.has(offset);
      return {
        fault: this.fault,
        vouchedFor: isListed && match!.sealHolds(signers),
        someUnprotected: this.wantsPlainKeyStream && signers.length === 0,
      };
    } finally {
      this.spool.close();
    }
  }

  private async matchIndex(stored: Stored): Promise<IndexMatch | undefined> {
    const { control } = this.job;
    const index = await ArchiveIndex.load(stored, control);
    // Reading stops where an undamaged archive ends. An index past that point belongs to a second
    // archive that was appended to this one.
    if (!index || index.offset > this.recovery.cursor.scanner.offset) return undefined;
    return matchToIndex(index, this.found, [...this.keys.values()], control, this.keysBeforeDamage);
  }

  /** Reads and checks a stream, and copies its selected members to the spool. */
  private async save(stream: OpenStream): Promise<void> {
    const { spool, unpacker, recovery } = this;
    const { offset, key, start } = stream;
    const wanted = unpacker.wants(stream);
    if (wanted && stream.underPlainKey) this.wantsPlainKeyStream = true;
    const spoolStart = spool.size;
    let head = EMPTY;
    try {
      const parts: Pick<Saved, "name" | "links" | "metadata" | "start" | "end">[] = [];
      const keep = async (
        [name, ...links]: string[],
        metadata: Metadata,
        content: Batches,
      ): Promise<void> => {
        const from = spool.size;
        for await (const batch of unpacker.limit?.limited(content, metadata, 1 + links.length) ??
          content) {
          if (head.length < SNIFF_SIZE)
            head = Buffer.concat([head, batch], Math.min(SNIFF_SIZE, head.length + batch.length));
          spool.append(batch);
          release(batch);
        }
        parts.push({ name, links, metadata, start: from, end: spool.size });
        unpacker.limit?.checkEntries((this.folders += Number(metadata.type === "directory")));
      };
      if (!wanted) await checkStream(stream);
      else {
        const members = unpacker.filter.selectMembers(stream);
        for await (const [member, content] of splitContent(stream, stream.contentSize, members))
          await keep(member.names, member.metadata, content);
      }
      const record = recovery.cursor.scanner.seal.record!;
      this.found.push({
        record,
        secret: key?.secret,
        offset,
        beforeDamage: recovery.nesting.isFirst,
      });
      this.offsets.push(offset);
      const unchecked = !key && !start.compressed && start.checksumType === 0;
      const doubt = doubtAboutId(stream, head);
      const streamHash = shortHash(
        record.digest!.toString("latin1") + record.start.toString("latin1"),
      );
      for (const part of parts) this.saved.push({ offset, unchecked, doubt, streamHash, ...part });
      this.mustWait ||= wanted && (unchecked || doubt !== undefined);
    } catch (error) {
      spool.size = spoolStart;
      throw error instanceof OverLimit ? error : stream.locate(error);
    }
    recovery.cursor.scanner.streamName = undefined;
    recovery.streamEnded(stream);
    this.mustWait ||= !this.placer.isStream || !recovery.nesting.trusted;
    if (this.mustWait) return;
    this.keepLikely();
    for (const saved of this.saved) this.printed.push(saved);
    await this.placeSaved();
  }

  /** Reports a fault, and searches for the next block. Returns whether there is more to read. */
  private async goOnAfter(fault: EstreamError, search: () => Promise<Gap>): Promise<boolean> {
    if (fault instanceof OverLimit) throw fault;
    const { recovery, job } = this;
    const { cursor, nesting } = recovery;
    const { streamName, inStream, fatalFault: fatal } = cursor.scanner;
    const quiet = nesting.looksForeign;
    if (!quiet) this.note(withPartialHint(fault, cursor));
    if (!quiet && streamName && cursor.latestStart)
      this.reportDamaged(cursor.latestStart, cursor.latestStream, fault);
    else if (!quiet) job.warn(fault.message);
    if (cursor.atEnd || cursor.isOlderDump) return false;
    if (fault.code === "writer-error" && !inStream && !fatal) return true;
    const { start, end, found } = await search();
    if (end > start && !quiet) job.warn(`passed over bytes ${start} to ${end}`);
    // If more streams follow, what looked like truncation was a damaged length field.
    this.altered ||= found && fault.code !== "writer-error" && !nesting.looksForeign;
    return found;
  }

  /** Says which files a fault inside a stream has cost. `stream` is undefined if its start block is damaged. */
  private reportDamaged(
    start: StreamStart,
    stream: StreamInfo | undefined,
    fault: EstreamError,
  ): void {
    const shownName = bytesToText(start.name);
    if (stream ? stream.namesUnknown : hasPlaceholderName(start))
      return this.loseUnnamed(shownName, fault.message);
    const names = stream ? this.unpacker.filter.selectNames(stream) : [shownName];
    if (names.length === 1) return this.lose(names[0], fault.message);
    this.job.warn(fault.message);
    for (const name of names) this.lose(name, "its group is damaged");
  }

  private note(fault: EstreamError): void {
    if (!this.fault || this.fault.code === "writer-error") this.fault = fault;
    this.altered ||= fault.code !== "truncated" && fault.code !== "writer-error";
  }

  private lose(name: string, reason: string): void {
    this.namedAsLost.add(name);
    this.job.warn(`lost ${quote(name)}: ${reason}`);
  }

  /** As `lose`, for a stream whose own name is only a placeholder, and whose files cannot be named. */
  private loseUnnamed(placeholder: string, reason: string): void {
    this.namedAsLost.add(placeholder);
    this.job.warn(
      `lost all files in stream ${quote(placeholder)}, whose names are unknown: ${reason}`,
    );
  }

  private markNested(range: ByteRange): void {
    const { offsets } = this;
    for (let at = offsets.length - 1; at >= 0 && offsets[at] >= range.start; at--)
      if (offsets[at] < range.end) this.nested.add(offsets[at]);
    this.nestedRanges.push(range);
  }

  /**
   * Drops the saved members whose streams the index does not list, and reports the listed files that
   * are missing.
   */
  private keepListed({ unlisted, missing }: IndexMatch): void {
    const leftOut = new Set<string>();
    this.saved = this.saved.filter(({ name, offset }) => {
      if (unlisted.has(offset) && !this.nested.has(offset)) leftOut.add(name);
      return !unlisted.has(offset);
    });
    for (const stream of missing) {
      const isHidden = stream.start.nonce !== undefined && HIDDEN_NAME.marks(stream.start.extra);
      const reason = "the index lists it, but it was not found whole";
      for (const name of isHidden ? [stream.name] : this.unpacker.filter.selectNames(stream)) {
        if (this.namedAsLost.has(name)) continue;
        if (isHidden) this.loseUnnamed(name, reason);
        else this.lose(name, reason);
      }
    }
    for (const kept of [this.printed, this.saved])
      for (const { name } of kept) leftOut.delete(name);
    for (const name of leftOut)
      if (!this.namedAsLost.has(name))
        this.job.warn(`left out ${quote(name)}: the index does not list it`);
  }

  /**
   * For an archive with no usable index, drops the saved members that may be wrong, that belong to an
   * archive inside a stream, or that were already found in an earlier copy of their stream.
   */
  private keepLikely(): void {
    for (const { start, end } of this.nestedRanges.splice(0))
      this.job.warn(
        `passed over bytes ${start} to ${end}, which seem to be an archive inside a stream`,
      );
    const sealHolds = !this.fault && this.recovery.cursor.proof?.sealed === true;
    this.saved = this.saved.filter(({ name, links, offset, streamHash, unchecked, doubt }) => {
      const identity = shortHash(streamHash + name);
      if (this.nested.has(offset) || (this.fault && this.identities.has(identity))) return false;
      const blind = unchecked && this.altered;
      const reason = blind ? "it has no checksum to show that the damage missed it" : doubt;
      if (reason === undefined || sealHolds) return Boolean(this.identities.add(identity));
      this.fault ??= new EstreamError("malformed", `lost ${quote(name)}: ${reason}`, { offset });
      for (const lost of [name, ...links]) this.lose(lost, reason);
      return false;
    });
  }

  private async placeSaved(renamed?: Map<number, string>): Promise<void> {
    const { job, unpacker, saved: waiting } = this;
    this.saved = new PackedList();
    let index = 0;
    for (const saved of waiting) {
      const { links, metadata } = saved;
      const name = renamed?.get(index++) ?? saved.name;
      await job.control.checkpoint();
      try {
        await unpacker.place(
          this.placer,
          [name, ...links],
          metadata,
          batchesOf(this.spool.range(saved, job.control)),
        );
      } catch (error) {
        // The name may have been refused because it is damaged, so go on with the other streams.
        const isOwn =
          error instanceof Unplaceable || (error instanceof EstreamError && error.code !== "io");
        if (!isOwn || error instanceof OverLimit) throw error;
        if (this.fault) for (const lost of [name, ...links]) this.lose(lost, error.message);
        else if (error instanceof Unplaceable) job.tolerate(error);
        else throw error;
      }
    }
  }
}

// A start block's id says whether the stream is encrypted or compressed, and only the seal covers it.
// A damaged id can make such a stream pass for a plain one, with a checksum that still matches.

const IDENTIFIER = Buffer.of(Chunk.identifier, MAGIC.length + 1, 0, 0, ...MAGIC).toString("latin1");
const EMPTY_STREAM = Buffer.of(Chunk.eof, 1, 0, 0, 0);

/** How much of a content is needed to see whether it starts with one or two MinLZ identifiers. */
const SNIFF_SIZE = 40;

/**
 * Returns a reason to think that a stream's id is damaged, or undefined. `head` is the start of its
 * content. A file named *.mz is expected to hold one layer of MinLZ of its own.
 */
function doubtAboutId({ name, start }: OpenStream, head: Buffer): string | undefined {
  if (start.strayNonce) return "it seems to be encrypted, though its start block says not";
  if (start.compressed) return undefined;
  const [before, ...layers] = head.toString("latin1").split(IDENTIFIER);
  const layerCount = head.equals(EMPTY_STREAM) ? 1 : before === "" ? layers.length : 0;
  const expected = name.endsWith(".mz") ? 1 : 0;
  if (layerCount <= expected) return undefined;
  return "it seems to be compressed, though its start block says not";
}
