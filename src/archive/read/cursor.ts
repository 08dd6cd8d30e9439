// A Cursor reads an archive stream by stream. It drives a Scanner, which works block by block, and
// opens each data key that it meets with the caller's keys.
import { prepareSums } from "../../codec/checksums.js";
import { EstreamError, isArchiveFault } from "../../errors.js";
import type { StreamStart } from "../../format/blocks.js";
import { HIDDEN_NAME } from "../../format/data-key.js";
import { readExactly } from "../../format/members.js";
import type { JobControl } from "../../io/job-control.js";
import type { Source } from "../../io/source.js";
import type { StoredKey } from "../stored-key.js";
import type { Keyring } from "./keyring.js";
import { frameLegacyDump } from "./legacy.js";
import { type CurrentKey, OpenStream } from "./open-stream.js";
import { Scanner, type ScanOptions } from "./scanner.js";
import type { Proof } from "./judge-seal.js";

export interface CursorOptions extends ScanOptions {
  control?: JobControl;
  /** Called with each data key, before any stream that it encrypts. */
  onKey?: (key: CurrentKey) => Promise<void> | void;
  /**
   * Chooses the key for a stream, in place of the latest one. A salvage needs this where a key block
   * is lost.
   */
  keyFor?: (nonce: Buffer, latest: CurrentKey | undefined) => Promise<CurrentKey | undefined>;
  /** Receives the fault of a damaged key block, which is then not thrown. */
  onKeyFault?: (fault: EstreamError) => void;
  /** Ask for a passphrase only where a name is hidden. */
  namesOnly?: boolean;
  /** Wraps the source that the parser reads. */
  through?: (archive: Source) => Source;
}

export interface StreamCursor {
  /**
   * Returns the next stream, or undefined once the archive has ended and passed its checks. It first
   * skips what is unread of the previous stream.
   */
  next(): Promise<OpenStream | undefined>;
  /** Whether there is a seal that can be checked only by reading to the archive's end. */
  readonly sealPending: boolean;
}

/** Steps through all of an archive's streams, and opens its keys on the way. */
export class Cursor implements StreamCursor {
  atEnd = false;
  /** What the seal proves. It is set once the archive has ended and passed its checks. */
  proof: Proof | undefined;
  /** The start block that was read last, even if `next` then threw because of it. */
  latestStart: StreamStart | undefined;
  /** The stream that `latestStart` begins. Undefined if `next` threw because of that block. */
  latestStream: OpenStream | undefined;
  private key: CurrentKey | undefined;
  private stream: OpenStream | undefined;

  readonly scanner: Scanner;

  private constructor(
    source: Source,
    private readonly keyring: Keyring,
    private readonly options: CursorOptions,
    readonly isOlderDump: boolean,
  ) {
    this.scanner = new Scanner(source, { ...options, onStoredKey: (key) => this.openKey(key) });
  }

  static async open(
    source: Source,
    keyring: Keyring,
    options: CursorOptions = {},
  ): Promise<Cursor> {
    await prepareSums();
    const [archive, isOlderDump] = await frameLegacyDump(source, keyring.legacyKeys);
    return new Cursor(options.through?.(archive) ?? archive, keyring, options, isOlderDump);
  }

  get sealPending(): boolean {
    return this.scanner.seal.sealed;
  }

  async next(): Promise<OpenStream | undefined> {
    const { scanner, options } = this;
    // The previous stream was read ahead, which may have met a fault that the caller has not seen.
    const missed = this.stream?.stored.ended ? undefined : await this.leaveStream();
    this.stream = undefined;
    if (missed) throw missed;
    const turn = options.control?.checkpoint();
    if (turn) await turn;
    for (let block; (block = await scanner.next());) {
      if (block.kind !== "stream") continue;
      const { nonce, extra } = block.start;
      this.latestStart = block.start;
      this.latestStream = undefined;
      const key = nonce && (options.keyFor ? await options.keyFor(nonce, this.key) : this.key);
      if (options.namesOnly && key && !key.secret && HIDDEN_NAME.marks(extra))
        key.secret = await scanner.openKey(key.stored, this.keyring);
      return (this.stream = this.latestStream = this.enter(block.start, block.offset, key));
    }
    this.atEnd = true;
    this.proof = scanner.finish();
    return undefined;
  }

  /** Stops the current stream from reading ahead, and returns any fault that reading it has met. */
  async leaveStream(): Promise<Error | undefined> {
    const stored = this.stream?.stored;
    this.stream = undefined;
    if (!stored?.ended) await stored?.leave();
    return stored?.failure;
  }

  /** Lets reading go on after damage. The seal is not checked any more, as it cannot match. */
  resume(): void {
    this.scanner.resumeAfterDamage();
  }

  private async openKey(stored: StoredKey): Promise<void> {
    const { namesOnly, onKey, onKeyFault } = this.options;
    const key: CurrentKey = (this.key = {
      stored,
      secret: undefined,
      ofOlderDump: this.isOlderDump,
    });
    key.secret = await this.scanner.openKey(stored, this.keyring, !namesOnly).catch((error) => {
      if (!onKeyFault || !isArchiveFault(error)) throw error;
      return void onKeyFault(error);
    });
    await onKey?.(key);
  }

  private enter(start: StreamStart, offset: number, key: CurrentKey | undefined): OpenStream {
    const { scanner } = this;
    const { control } = this.options;
    if (start.nonce && !key) {
      throw scanner.locate(new EstreamError("malformed", "the stream's key is lost"), offset);
    }
    try {
      const stream = new OpenStream(scanner, start, offset, key, control);
      scanner.streamName = stream.start.name;

      return stream;
    } catch (error) {
      throw scanner.locate(error, offset);
    }
  }
}

/**
 * Reads a stream only to check it: its content, or its stored bytes if it is locked. Returns the size
 * of its files, where a file with hard links counts once for each name. Returns 0 for a locked stream.
 */
export async function checkStream(stream: OpenStream): Promise<number> {
  if (stream.locked) return stream.finish().then(() => 0);
  const { members, contentSize } = stream;
  const measured =
    contentSize === undefined
      ? await stream.discardContent()
      : (await readExactly(stream, contentSize)).length;
  return members.reduce((sum, { names, size = measured }) => sum + names.length * size, 0);
}

/**
 * Calls `read` for each stream of an archive. It goes on past a fault if `tolerate` returns true and
 * the next block can still be found. Any other error is thrown.
 */
export async function forEachStream(
  cursor: Cursor,
  read: (stream: OpenStream) => Promise<unknown>,
  tolerate?: (fault: EstreamError) => boolean,
): Promise<void> {
  let tolerated: unknown;
  while (!cursor.atEnd) {
    try {
      const stream = await cursor.next();
      if (stream) await read(stream);
    } catch (error) {
      // `cursor.next` throws the previous stream's fault again, in case the caller has not seen it.
      if (error === tolerated) continue;
      if (!isArchiveFault(error) || error === cursor.scanner.fatalFault || !tolerate?.(error))
        throw error;
      tolerated = error;
    }
  }
}
