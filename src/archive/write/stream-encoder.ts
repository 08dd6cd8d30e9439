// Makes a stream's start block from its plan, and encodes small streams whole, in memory, on any
// thread.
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

/** Everything that decides how one stream is written, apart from its content and its key. */
export interface StreamPlan {
  name: Buffer;
  extra: Buffer;
  checksumType: number;
  encrypt: boolean;
  hideName: boolean;
  /**
   * The codec to compress with. "already" marks the stream as compressed, for content that the caller
   * has compressed.
   */
  compress: Codec | "already" | false;
}

/** Returns the codec that must still be run on the content, or undefined if there is none. */
export function codecFor({ compress }: StreamPlan): Codec | undefined {
  return compress === false || compress === "already" ? undefined : compress;
}

/**
 * Returns the fields of a stream's start block. The nonce and any hidden name are made from `ordinal`,
 * the stream's number. Throws if the name is too long or the plan is contradictory.
 */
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

/** The settings that all streams of one `SmallStreamEncoder` share. */
export interface EncoderSettings {
  /** The data key, or undefined if none of the streams is encrypted. */
  secret: Buffer | undefined;
  sealed: boolean;
  signed: boolean;
}

/**
 * The most bytes that a stream needs beyond its name, extra and content: block headers, a hidden name's
 * padding and MinLZ's framing.
 */
const OVERHEAD = 256;
/**
 * A small file is shorter than this, so that it fits in one pooled buffer beside the longest name and
 * extra.
 */
export const MAX_SMALL_FILE = BATCH_SIZE * 0.75;

const packed = lazy(() => allocateForIo(BUFFER_SIZE));

/**
 * The fast path for small streams. It writes the same blocks and transcript items as `Builder`, but each
 * stream whole and straight into memory, so it needs no stages and can run on any thread.
 */
export class SmallStreamEncoder {
  /** How many bytes of `blocks` are filled. */
  end = 0;
  /** How many bytes of `items`, the entries for the seal's transcript, are filled. */
  itemsEnd = 0;

  constructor(
    private readonly settings: EncoderSettings,
    private readonly blocks: Buffer,
    private readonly items: Buffer,
  ) {}

  /**
   * Encodes one stream, or returns false if there is no room for it. If this throws, `end` may lie in
   * the middle of the stream.
   */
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

  /** Appends a block, and returns a view of its body. */
  private putBlock(id: number, fields: Field[]): Buffer {
    const bodyAt = writeFields(this.blocks, this.end, [id, fieldsWidth(fields)]);
    return this.blocks.subarray(bodyAt, (this.end = writeFields(this.blocks, bodyAt, fields)));
  }
}
