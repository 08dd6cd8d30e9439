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
import { type Wrap, wrapFingerprint, type Wrapper } from "../keys/kinds/wrapper.js";
import { lazy } from "../runtime.js";

function checkRecipientCount(count: number): void {
  if (count <= MAX_RECIPIENTS_PER_KEY) return;
  throw new EstreamError("too-large", `a key has more than ${MAX_RECIPIENTS_PER_KEY} recipients`);
}

/** A data key as an archive holds it: its key block, and the further recipients after that. */
export class StoredKey {
  plain: Buffer | undefined;
  readonly wraps: Wrap[] = [];
  readonly recipients: string[] = [];
  /** The blocks, byte for byte. */
  readonly blocks: Buffer[] = [];
  /** Of the blocks, once it is needed. */
  digest: string | undefined;
  private size = 0;

  constructor(
    /** Its place among the archive's keys. */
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

/** A data key, and the blocks that store it. */
export interface DataKey {
  secret: Buffer;
  blocks: Buffer;
}

/** Someone to wrap a key for, or a wrap of it to keep. */
export type Holder = Wrapper | WrappedKey;

/** Makes the key blocks of one archive. */
export class KeyStore {
  private readonly work = new ScryptWork();
  /** Made once, so that a key that returns has the same blocks and readers recognize it. */
  private readonly placeholder = lazy(placeholderWrap);

  /** With no holders, the key is stored in the clear. */
  async store(secret: Buffer, holders: Holder[]): Promise<Buffer> {
    if (holders.length === 0) return encodePlainKey(secret).raw;
    checkRecipientCount(holders.length);
    const wraps: WrappedKey[] = [];
    for (const holder of holders) {
      const wrap = "wrap" in holder ? vouchFor(await holder.wrap(secret), secret) : holder;
      this.work.require(wrap);
      wraps.push(wrap);
    }
    // Go reads only the first.
    const first = wraps.find(({ kind }) => kind === "rsa") ?? this.placeholder();
    return encodeWrappedKeys([first, ...wraps.filter((wrap) => wrap !== first)]);
  }

  async newKey(holders: Holder[]): Promise<DataKey> {
    const secret = randomBytes(DATA_KEY_SIZE);
    return { secret, blocks: await this.store(secret, holders) };
  }
}
