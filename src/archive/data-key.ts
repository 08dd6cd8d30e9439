import { KeyObject, randomBytes } from "node:crypto";
import { vouchFor } from "../crypto/voucher.js";
import { DATA_KEY_SIZE, type WrappedKey } from "../format/blocks.js";
import { encodePlainKey, encodeWrappedKeys } from "../format/encode.js";
import { wrapKey } from "../keys/wrap.js";
import { checkRecipientCount } from "./stored-key.js";

/** A data key, and the blocks that store it. */
export interface DataKey {
  secret: Buffer;
  blocks: Buffer;
}

/** Someone to wrap a key for, or a wrap of it to keep. */
export type Holder = KeyObject | WrappedKey;

/** With no holders, the key is stored in the clear. */
export function storeKey(secret: Buffer, holders: Holder[]): Buffer {
  if (holders.length === 0) return encodePlainKey(secret).raw;
  checkRecipientCount(holders.length);
  return encodeWrappedKeys(
    holders.map((holder) =>
      holder instanceof KeyObject ? vouchFor(wrapKey(secret, holder), secret) : holder,
    ),
  );
}

export function newDataKey(recipients: Holder[]): DataKey {
  const secret = randomBytes(DATA_KEY_SIZE);
  return { secret, blocks: storeKey(secret, recipients) };
}
