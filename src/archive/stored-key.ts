// Represents a data key as it is stored in an archive. `StoredKey` collects a key's blocks when
// reading, and `KeyStore` creates them when writing.
import { randomBytes } from "node:crypto";
import { EstreamError } from "../errors.js";
import {
  type Block,
  DATA_KEY_SIZE,
  MAX_BUFFERED_BLOCK,
  MAX_RECIPIENTS_PER_KEY,
  type WrappedKey,
} from "../format/blocks.js";
import { vouchFor } from "../format/data-key.js";
import { encodePlainKey, encodeWrappedKeys } from "../format/encode.js";
import { isPlaceholder, placeholderWrap } from "../keys/kinds/key-pairs.js";
import { ScryptWork } from "../keys/kinds/passphrase.js";
import { traitsOf } from "../keys/kinds/traits.js";
import { type Wrap, wrapFingerprint, type Wrapper } from "../keys/kinds/wrapper.js";
import { lazy } from "../runtime.js";

function checkRecipientCount(count: number): void {
  if (count <= MAX_RECIPIENTS_PER_KEY) return;
  throw new EstreamError("too-large", `a key has more than ${MAX_RECIPIENTS_PER_KEY} recipients`);
}

/**
 * One data key as read from an archive: its key block, and the blocks for further recipients that
 * follow it.
 */
export class StoredKey {
  plain: Buffer | undefined;
  readonly wraps: Wrap[] = [];
  readonly recipients: string[] = [];
  /** The raw bytes of this key's blocks, exactly as they are in the archive. */
  readonly blocks: Buffer[] = [];
  /**
   * A hash of `blocks`. The keyring computes it on first use, to recognize a key that it has
   * already decrypted.
   */
  digest: string | undefined;
  private size = 0;

  constructor(
    /** The position of this key among the archive's data keys. */
    readonly index: number,
    readonly offset: number,
  ) {}

  add(block: Block & { kind: "plain-key" | "wrapped-key" | "recipient" }, work: ScryptWork): void {
    this.blocks.push(block.raw);
    this.size += block.raw.length;
    if (this.size > 2 * MAX_BUFFERED_BLOCK) {
      throw new EstreamError("too-large", "one key's blocks are past the limit of 32 MiB");
    }
    if (block.kind === "plain-key") {
      this.plain = block.secret;
      return;
    }
    if (isPlaceholder(block.key)) return;
    const fingerprint = wrapFingerprint(block.key);
    this.wraps.push({ fingerprint, ...block.key, block, tooCostly: !work.admits(block.key) });
    checkRecipientCount(this.recipients.push(fingerprint));
  }
}

/** A data key, together with the encoded blocks that store it in an archive. */
export interface DataKey {
  secret: Buffer;
  blocks: Buffer;
}

/**
 * One recipient of a data key that is being written: either a `Wrapper`, which will encrypt the
 * key, or an existing encrypted copy of the key, which is stored unchanged.
 */
export type Holder = Wrapper | WrappedKey;

/** Makes the key blocks of one archive. */
export class KeyStore {
  private readonly work = new ScryptWork();
  /**
   * The dummy RSA wrap for data keys that have no RSA recipient. It is made only once, so that a
   * data key that is stored again has identical blocks, and readers can tell that it is the same
   * key.
   */
  private readonly placeholder = lazy(placeholderWrap);

  /**
   * Returns the blocks that store the data key `secret` for these holders. If there are no holders,
   * the key is stored unencrypted.
   */
  async store(secret: Buffer, holders: Holder[]): Promise<Buffer> {
    if (holders.length === 0) return encodePlainKey(secret).raw;
    checkRecipientCount(holders.length);
    const wraps: WrappedKey[] = [];
    for (const holder of holders) {
      const wrap = "wrap" in holder ? vouchFor(await holder.wrap(secret), secret) : holder;
      this.work.require(wrap);
      wraps.push(wrap);
    }
    // MinIO's Go package reads only a key's first block, so that block must be of a kind that Go
    // understands.
    const first = wraps.find(({ kind }) => traitsOf(kind).goReads) ?? this.placeholder();
    return encodeWrappedKeys([first, ...wraps.filter((wrap) => wrap !== first)]);
  }

  async newKey(holders: Holder[]): Promise<DataKey> {
    const secret = randomBytes(DATA_KEY_SIZE);
    return { secret, blocks: await this.store(secret, holders) };
  }
}
