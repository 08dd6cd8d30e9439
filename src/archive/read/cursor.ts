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
  /** Sees each key before the streams under it. */
  onKey?: (key: CurrentKey) => Promise<void> | void;
  /** May find another key than the latest for a stream, as where a key block is lost. */
  keyFor?: (nonce: Buffer, latest: CurrentKey | undefined) => Promise<CurrentKey | undefined>;
  /** Gets the fault of a damaged key block, in place of its being thrown. */
  onKeyFault?: (fault: EstreamError) => void;
  /** Ask for a passphrase only where a name is hidden. */
  namesOnly?: boolean;
  /** Wraps the source that the parser reads. */
  through?: (archive: Source) => Source;
}

export interface StreamCursor {
  /** The next stream, or undefined at a checked end. What is unread of the last one is skipped. */
  next(): Promise<OpenStream | undefined>;
  /** There is a seal, and only the end will show whether it holds. */
  readonly sealPending: boolean;
}

/** Steps through all of an archive's streams, and opens its keys on the way. */
export class Cursor implements StreamCursor {
  atEnd = false;
  /** Set at the end, if all is well there. */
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
    // Reading ahead may have met a fault that the caller stopped short of.
    const missed = await this.leaveStream();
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

  /** Takes the scanner back from the current stream, and gives any fault that reading it has met. */
  async leaveStream(): Promise<Error | undefined> {
    const stored = this.stream?.stored;
    this.stream = undefined;
    if (!stored?.ended) await stored?.leave();
    return stored?.failure;
  }

  /** Starts afresh after damage, which leaves no seal to check. */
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

/** Reads an archive to its end. It goes on past a fault if `tolerate` agrees and the next block can be found. */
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
      // The cursor repeats a stream's fault, in case the caller never got as far.
      if (error === tolerated) continue;
      if (!isArchiveFault(error) || error === cursor.scanner.fatalFault || !tolerate?.(error))
        throw error;
      tolerated = error;
    }
  }
}
