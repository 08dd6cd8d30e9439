import type { Codec } from "../../codec/compress.js";
import { EstreamError } from "../../errors.js";
import type { StreamStart } from "../../format/blocks.js";
import { HIDDEN_NAME, hideLabel } from "../../format/data-key.js";
import { checkNameLength } from "../../format/decode.js";
import { streamNonce } from "../../format/seal.js";

export interface StreamPlan {
  name: Buffer;
  extra: Buffer;
  checksumType: number;
  encrypt: boolean;
  hideName: boolean;
  /** "already" is for content that is a MinLZ stream as it comes. */
  compress: Codec | "already" | false;
}

/** Undefined if the content is stored as it comes. */
export function codecFor({ compress }: StreamPlan): Codec | undefined {
  return compress === false || compress === "already" ? undefined : compress;
}

/** The start block's fields. `ordinal` numbers the stream, for its nonce and its hidden name. */
export function startFor(
  plan: StreamPlan,
  ordinal: number,
  secret: Buffer | undefined,
  sealed: boolean,
): StreamStart {
  const { checksumType, encrypt, hideName } = plan;
  checkNameLength(plan.name);
  if (hideName && !encrypt)
    throw new EstreamError("usage", "only an encrypted stream can hide its name");
  if (encrypt && !secret) {
    throw new EstreamError("usage", "an encrypted stream needs a key before it", {
      hint: "call addKey first, or pass { encrypt: false }",
    });
  }
  if (encrypt && !hideName && HIDDEN_NAME.marks(plan.extra))
    throw new EstreamError("usage", "this extra would be taken for a hidden name");
  const nonce = encrypt ? streamNonce(ordinal, sealed) : undefined;
  const { name, extra } = hideName ? hideLabel(plan, ordinal + 1, secret!, nonce!) : plan;
  return { name, extra, checksumType, compressed: plan.compress !== false, nonce };
}
