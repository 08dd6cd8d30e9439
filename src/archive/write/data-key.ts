import { randomBytes } from "node:crypto";
import { vouchFor } from "../../crypto/voucher.js";
import { DATA_KEY_SIZE, type WrappedKey } from "../../format/blocks.js";
import { encodePlainKey, encodeWrappedKeys } from "../../format/encode.js";
import { ScryptWork } from "../../keys/kinds/passphrase.js";
import { placeholderWrap } from "../../keys/kinds/placeholder.js";
import type { Wrapper } from "../../keys/kinds/wrapper.js";
import { lazy } from "../../lazy.js";
import { checkRecipientCount } from "../read/stored-key.js";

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
