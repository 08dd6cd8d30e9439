import { prepareSums } from "../../codec/checksums.js";
import { EstreamError, isArchiveFault } from "../../errors.js";
import type { StreamStart } from "../../format/blocks.js";
import { HIDDEN_NAME } from "../../format/data-key.js";
import { forEachBatch } from "../../io/batches.js";
import { release } from "../../io/buffer-pool.js";
import type { JobControl } from "../../io/job-control.js";
import { END, type Source, WAIT } from "../../io/source.js";
import type { Keyring } from "./keyring.js";
import { frameLegacyDump } from "./legacy.js";
import { type CurrentKey, OpenStream } from "./open-stream.js";
import { Scanner, type ScanOptions } from "./scanner.js";
import type { Proof } from "./seal-check.js";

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
  private key: CurrentKey | undefined;
  private stream: OpenStream | undefined;

  private constructor(
    readonly scanner: Scanner,
    private readonly keyring: Keyring,
    private readonly options: CursorOptions,
  ) {}

  static async open(
    source: Source,
    keyring: Keyring,
    options: CursorOptions = {},
  ): Promise<Cursor> {
    await prepareSums();
    const archive = await frameLegacyDump(source, keyring.legacyKeys);
    return new Cursor(
      new Scanner(options.through?.(archive) ?? archive, options),
      keyring,
      options,
    );
  }

  get sealPending(): boolean {
    return this.scanner.seal.sealed;
  }

  async next(): Promise<OpenStream | undefined> {
    const { scanner } = this;
    // Reading ahead may have met a fault that the caller stopped short of.
    const missed = this.stream?.stored.failure;
    this.stream = undefined;
    if (missed) throw missed;
    const turn = this.options.control?.checkpoint();
    if (turn) await turn;
    for (;;) {
      const block = scanner.next();
      if (block === WAIT) {
        await scanner.wait();
        continue;
      }
      const stored = scanner.takeKey();
      if (stored) {
        this.key = { stored, secret: undefined };
        this.key.secret = await scanner
          .openKey(stored, this.keyring, !this.options.namesOnly)
          .catch((error) => {
            const { onKeyFault } = this.options;
            if (!onKeyFault || !isArchiveFault(error)) throw error;
            return void onKeyFault(error);
          });
        await this.options.onKey?.(this.key);
      }
      if (block === END) {
        this.atEnd = true;
        this.proof = scanner.finish();
        return undefined;
      }
      if (block.kind !== "stream") continue;
      const { nonce } = block.start;
      const { keyFor } = this.options;
      const key = nonce && (keyFor ? await keyFor(nonce, this.key) : this.key);
      if (this.options.namesOnly && key && !key.secret && HIDDEN_NAME.marks(block.start.extra)) {
        key.secret = await scanner.openKey(key.stored, this.keyring);
      }
      return (this.stream = this.enter(block.start, block.offset, key));
    }
  }

  /** Starts afresh after damage, which leaves no seal to check. */
  resume(): void {
    this.stream = undefined;
    this.scanner.resume();
    this.scanner.seal.abandon();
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

interface CheckOptions {
  onStream?: (stream: OpenStream) => void;
  /** Is told of each stream that has passed. */
  onChecked?: (stream: OpenStream) => void;
  /** Return true to go on past a fault, where the blocks after it can still be found. */
  tolerate?: (fault: EstreamError) => boolean;
}

/** Reads a stream for the sake of its checks: its content, or if it is locked its stored bytes. */
export function checkStream(stream: OpenStream): Promise<unknown> {
  if (stream.locked) return stream.finish();
  const checkRest = (): Promise<void> => forEachBatch(stream, release);
  return stream.fastPath()?.().then(checkRest) ?? checkRest();
}

/** Reads an archive to its end, and decrypts and decompresses all that its keys open. */
export async function checkArchive(cursor: Cursor, options: CheckOptions = {}): Promise<void> {
  let tolerated: unknown;
  while (!cursor.atEnd) {
    try {
      const stream = await cursor.next();
      if (!stream) continue;
      options.onStream?.(stream);
      await checkStream(stream);
      options.onChecked?.(stream);
    } catch (error) {
      // The cursor repeats a stream's fault, in case the caller never got as far.
      if (error === tolerated) continue;
      const passable = isArchiveFault(error) && error !== cursor.scanner.fatal;
      if (!passable || !options.tolerate?.(error)) throw error;
      tolerated = error;
    }
  }
}
