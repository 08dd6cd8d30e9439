import { type KeyObject, randomBytes } from "node:crypto";
import { DATA_KEY_SIZE } from "../format/blocks.js";
import { encodePlainKey, encodeWrappedKeys } from "../format/encode.js";
import { wrapKey } from "../keys/wrap.js";
import { checkRecipientCount } from "./stored-key.js";

/** A data key, and the blocks that store it. */
export interface DataKey {
  secret: Buffer;
  blocks: Buffer;
}

/** With no recipients, the key is stored in the clear. */
export function storeKey(secret: Buffer, recipients: KeyObject[]): Buffer {
  if (recipients.length === 0) return encodePlainKey(secret).raw;
  checkRecipientCount(recipients.length);
  return encodeWrappedKeys(recipients.map((recipient) => wrapKey(secret, recipient)));
}

export function newDataKey(recipients: KeyObject[]): DataKey {
  const secret = randomBytes(DATA_KEY_SIZE);
  return { secret, blocks: storeKey(secret, recipients) };
}
