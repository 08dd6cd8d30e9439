// The library's Reader, which lets a program go through the files of an archive and read their content,
// without writing anything to disk.
import type { KeyObject } from "node:crypto";
import { EstreamError } from "../../errors.js";
import { splitContent } from "../../format/members.js";
import { detach } from "../../io/buffer-pool.js";
import {
  archiveSource,
  closeInput,
  type Input,
  type IterableSource,
} from "../../io/caller-streams.js";
import { type KeyInputs, requireKeys } from "../../keys/select.js";
import { lazy } from "../../runtime.js";
import { ownCopy, textToBytes } from "../../text/bytes.js";
import { quote } from "../../text/messages.js";
import { accepting, checkOptionNames } from "../options.js";
import { Cursor } from "./cursor.js";
import { type KeyOptions, Keyring } from "./keyring.js";
import type { OpenStream } from "./open-stream.js";
import type { Proof } from "./judge-seal.js";

export interface ReadOptions extends KeyOptions {
  /** Refuse an archive that is not signed by one of these keys. */
  signer?: KeyInputs;
}

export interface ReaderOptions extends ReadOptions {
  /** Leave out the streams that no key opens. By default they are yielded, with `locked` set. */
  skipLocked?: boolean;
}

/** One file, folder or link of an archive. Iterate it for its content before moving on to the next entry. */
export interface Entry extends AsyncIterable<Buffer> {
  /**
   * The name as stored, which may not be a safe path. A byte that is not UTF-8 appears as a lone
   * surrogate, U+DC80 to U+DCFF.
   */
  readonly name: string;
  readonly nameBytes: Buffer;
  readonly extra: Buffer;
  readonly encrypted: boolean;
  /**
   * Whether its key is stored unencrypted. Anyone can then read it, and can rewrite it unless the
   * archive is signed.
   */
  readonly plainKey: boolean;
  readonly compressed: boolean;
  /** Whether none of the given keys opens it. Reading it then throws `no-key`. */
  readonly locked: boolean;
  /** The fingerprints of the keys that open it, and "passphrase" or "command" for those kinds. */
  readonly recipients: readonly string[];
  /**
   * For a hard link in a solid archive, the file's first name. If the file is larger than 4 MiB, its
   * content can be read under only one of its names.
   */
  readonly linkTo?: string;
  /** Returns all of the unread content in one buffer. */
  bytes(): Promise<Buffer>;
}

interface EntrySource {
  name: string;
  extra: Buffer;
  linkTo?: string;
  content: () => AsyncIterator<Buffer>;
}

/** Yields each name of each member of a stream. */
async function* filesIn(stream: OpenStream): AsyncGenerator<EntrySource, void> {
  // A locked stream must not be read here: its entries throw only if the caller reads them.
  const contentSize = stream.locked ? undefined : stream.contentSize;
  for await (const [{ names, extra }, content] of splitContent(
    stream,
    contentSize,
    stream.members,
  )) {
    let readAs: string | undefined;
    for (const [at, name] of names.entries()) {
      const open = lazy(() => {
        if (content === stream && !stream.locked && (readAs ??= name) !== name)
          throw new EstreamError(
            "usage",
            `${quote(name)} is a hard link to the large ${quote(readAs)}, which was read already`,
          );
        return content[Symbol.asyncIterator]();
      });
      yield {
        name,
        extra,
        linkTo: at > 0 ? names[0] : undefined,
        content: open,
      };
    }
  }
}

/** Returns the public keys of the `signer` option, or none if it was not given. */
export function requiredSigners({ signer }: ReadOptions): KeyObject[] {
  return signer === undefined ? [] : requireKeys(signer, "verify");
}

/**
 * Reads an archive, entry by entry. Content that is encrypted for a recipient is authenticated before
 * it is returned. The names, their order and the archive's completeness are proved only when the loop
 * ends without an error.
 */
export class Reader implements AsyncIterable<Entry> {
  readonly #source: IterableSource;
  readonly #keyring: Keyring;
  readonly #signers: KeyObject[];
  readonly #skipLocked: boolean;
  #started = false;
  #current: object | undefined;
  #failure: Error | undefined;
  #proof: Proof | undefined;

  constructor(input: Input, options: ReaderOptions = {}) {
    [this.#keyring, this.#signers, this.#source] = accepting(
      () => {
        checkOptionNames(options, "ReaderOptions");
        return [new Keyring(options), requiredSigners(options), archiveSource(input)] as const;
      },
      () => closeInput(input),
    );
    this.#skipLocked = options.skipLocked ?? false;
  }

  /** What the seal proves. It is set once the loop has reached the archive's end. */
  get proof(): Proof | undefined {
    return this.#proof;
  }

  async *[Symbol.asyncIterator](): AsyncGenerator<Entry, void> {
    if (this.#started) throw new EstreamError("usage", "a Reader can be iterated only once");
    this.#started = true;
    try {
      const cursor = await Cursor.open(this.#source, this.#keyring, { signers: this.#signers });
      for (let stream = await cursor.next(); stream; stream = await cursor.next()) {
        if (stream.locked && this.#skipLocked) continue;
        for await (const file of filesIn(stream)) {
          this.#current = file;
          yield this.#entry(stream, file);
          this.#current = undefined;
          // A caller that swallowed a stream's error must not then see a clean end.
          if (this.#failure) throw this.#failure;
        }
      }
      this.#proof = cursor.proof;
    } finally {
      this.#current = undefined;
      this.#source.close();
    }
  }

  #entry(stream: OpenStream, file: EntrySource): Entry {
    return {
      name: file.name,
      nameBytes: ownCopy(textToBytes(file.name)),
      extra: ownCopy(file.extra),
      ...(file.linkTo !== undefined && { linkTo: file.linkTo }),
      encrypted: stream.key !== undefined,
      plainKey: stream.underPlainKey,
      compressed: stream.start.compressed,
      locked: stream.locked,
      recipients: [...stream.recipients],
      [Symbol.asyncIterator]: () => this.#content(stream, file),
      bytes: async () => {
        const chunks: Buffer[] = [];
        for await (const chunk of this.#content(stream, file)) chunks.push(chunk);
        return chunks.length === 1 ? chunks[0] : ownCopy(chunks);
      },
    };
  }

  async *#content(stream: OpenStream, file: EntrySource): AsyncGenerator<Buffer, void> {
    const batches = file.content();
    for (;;) {
      if (this.#failure) throw this.#failure;
      if (file !== this.#current) {
        const message = `${quote(file.name)} was read after the reader had moved past it`;
        throw new EstreamError("usage", message, {
          hint: "await each entry's content inside the loop",
        });
      }
      const step = await batches.next().catch((error: Error) => {
        if (file !== this.#current) return undefined;
        throw stream.locked ? error : (this.#failure = error);
      });
      if (step?.done) return;
      if (step) yield detach(step.value);
    }
  }
}
