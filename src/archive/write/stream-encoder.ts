import { CHECKSUM_NAMES, sums } from "../../codec/checksums.js";
import { encryptedSize } from "../../codec/cipher.js";
import { type Codec, compressWhole } from "../../codec/compress.js";
import { runWhole } from "../../codec/sio.js";
import { EstreamError } from "../../errors.js";
import { BlockId, type StreamStart } from "../../format/blocks.js";
import { HIDDEN_NAME, hideLabel } from "../../format/data-key.js";
import { checkNameLength } from "../../format/decode.js";
import { startFields, startId, writeDataHead } from "../../format/encode.js";
import { type Field, fieldsWidth, writeFields } from "../../format/fields.js";
import { streamNonce } from "../../format/seal.js";
import { dataHashFor, STREAM_ITEMS_SIZE, writeStreamItems } from "../../format/transcript.js";
import { allocateForIo, BATCH_SIZE, BUFFER_SIZE } from "../../io/buffer-pool.js";
import { lazy } from "../../runtime.js";
import { copyBytes, EMPTY } from "../../text/bytes.js";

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

/** What the streams of a group have in common. */
export interface EncoderSettings {
  /** Missing if none of them is encrypted. */
  secret: Buffer | undefined;
  sealed: boolean;
  signed: boolean;
}

/** All that a stream takes but its name, extra and content: heads, a hidden name's padding and MinLZ's framing. */
const OVERHEAD = 256;
/** A group is written into one pooled buffer, where this much content fits beside the longest name and extra. */
export const MAX_SMALL_FILE = BATCH_SIZE * 0.75;

const packed = lazy(() => allocateForIo(BUFFER_SIZE));

/**
 * The fast path for small streams. It writes the same blocks and transcript items as `Builder`, but each
 * stream whole and straight into memory, so it needs no stages and can run on any thread.
 */
export class SmallStreamEncoder {
  end = 0;
  itemsEnd = 0;

  constructor(
    private readonly settings: EncoderSettings,
    private readonly blocks: Buffer,
    private readonly items: Buffer,
  ) {}

  /** Returns false if there is no room. If it throws, `end` may lie in the middle of the stream. */
  add(plan: StreamPlan, content: Buffer, ordinal: number): boolean {
    const { blocks, items } = this;
    const { secret, sealed, signed } = this.settings;
    const label = plan.name.length + plan.extra.length + OVERHEAD;
    if (this.end + label + encryptedSize(content.length) > blocks.length) return false;
    if (this.itemsEnd + label + STREAM_ITEMS_SIZE > items.length) return false;

    const start = startFor(plan, ordinal, secret, sealed);
    const { nonce, compressed } = start;
    const codec = codecFor(plan);
    const plain = codec ? compressWhole(content, packed(), codec) : content;
    const size = nonce ? encryptedSize(plain.length) : plain.length;
    const id = startId(plan.encrypt, compressed);
    const startBody = this.putBlock(id, startFields(start));
    const dataAt = size > 0 ? writeDataHead(blocks, this.end, size) : this.end;
    const stored = blocks.subarray(dataAt, (this.end = dataAt + size));
    if (!nonce) copyBytes(plain, stored, 0);
    else if (!runWhole(true, secret!, nonce, plain, stored)) throw new Error("the cipher failed");
    const checksum = CHECKSUM_NAMES[plan.checksumType];
    const end = this.putBlock(BlockId.end, [
      checksum === "none" ? EMPTY : sums.hash(checksum, stored),
    ]);
    if (!sealed) return true;
    const digest = dataHashFor(plan.encrypt, signed)?.update(stored).digest();
    this.itemsEnd = writeStreamItems(items, this.itemsEnd, {
      id,
      start: startBody,
      size,
      digest,
      end,
    });
    return true;
  }

  /** Returns the block's body. */
  private putBlock(id: number, fields: Field[]): Buffer {
    const bodyAt = writeFields(this.blocks, this.end, [id, fieldsWidth(fields)]);
    return this.blocks.subarray(bodyAt, (this.end = writeFields(this.blocks, bodyAt, fields)));
  }
}
