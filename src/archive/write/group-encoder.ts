// The fast path for small streams. It writes what `Builder` would, but straight into memory, with
// no stages and on any thread.
import { sealedSize } from "../../crypto/cipher.js";
import { hideLabel } from "../../crypto/hidden-name.js";
import { streamNonce } from "../../crypto/nonce.js";
import { runWhole } from "../../crypto/sio.js";
import {
  dataHashFor,
  STREAM_ITEMS_SIZE,
  writeDataItem,
  writeItemHead,
} from "../../crypto/transcript.js";
import { BlockId } from "../../format/blocks.js";
import { CHECKSUM_NAMES } from "../../format/checksum.js";
import { checkNameLength } from "../../format/decode.js";
import { startFields, startId, writeDataHead } from "../../format/encode.js";
import { type Field, fieldsWidth, writeFields } from "../../format/fields.js";
import { allocateForIo, BATCH_SIZE, BUFFER_SIZE } from "../../io/buffer-pool.js";
import { lazy } from "../../lazy.js";
import { compressWhole } from "../../minlz/compressor.js";
import { sums } from "../../sums/sums.js";
import { copyBytes, EMPTY } from "../../text/bytes.js";
import type { StreamPlan } from "./builder.js";

/** What the streams of a run have in common. */
export interface GroupSettings {
  /** Missing if none of them is encrypted. */
  secret: Buffer | undefined;
  checksumType: number;
  sealed: boolean;
  signed: boolean;
}

/** All that a stream takes but its name, extra and content: heads, a hidden name's padding and MinLZ's framing. */
const OVERHEAD = 256;
/** A run's memory is a pooled buffer, and this much content fits beside the longest name and extra. */
export const MAX_GROUPED_FILE = BATCH_SIZE * 0.75;

const packed = lazy(() => allocateForIo(BUFFER_SIZE));

/** Whole streams, one after another, and their items of the seal's transcript. */
export class GroupEncoder {
  end = 0;
  itemsEnd = 0;

  constructor(
    private readonly settings: GroupSettings,
    private readonly blocks: Buffer,
    private readonly items: Buffer,
  ) {}

  /** `ordinal` is as in `Builder.skipTo`. Returns false if there is no room; after an error, the ends mean nothing. */
  add(plan: StreamPlan, content: Buffer, ordinal: number): boolean {
    const { blocks, items } = this;
    const { secret, checksumType, sealed, signed } = this.settings;
    const label = checkNameLength(plan.name).length + plan.extra.length + OVERHEAD;
    if (this.end + label + sealedSize(content.length) > blocks.length) return false;
    if (this.itemsEnd + label + STREAM_ITEMS_SIZE > items.length) return false;

    const compressed = plan.compress === true;
    const nonce = plan.encrypt ? streamNonce(ordinal, sealed) : undefined;
    const { name, extra } =
      nonce && plan.hideName ? hideLabel(plan, ordinal + 1, secret!, nonce) : plan;
    const plain = compressed ? compressWhole(content, packed()) : content;
    const size = nonce ? sealedSize(plain.length) : plain.length;

    this.putBlock(
      startId(plan.encrypt, compressed),
      startFields({ name, extra, checksumType, compressed, nonce }),
    );
    const dataAt = size > 0 ? writeDataHead(blocks, this.end, size) : this.end;
    const stored = blocks.subarray(dataAt, (this.end = dataAt + size));
    if (!nonce) copyBytes(plain, stored, 0);
    else if (!runWhole(true, secret!, nonce, plain, stored)) throw new Error("the cipher failed");
    if (sealed) {
      const digest = dataHashFor(plan.encrypt, signed)?.update(stored).digest();
      this.itemsEnd = writeDataItem(items, this.itemsEnd, size, digest);
    }
    const checksum = CHECKSUM_NAMES[checksumType];
    this.putBlock(BlockId.end, [checksum === "none" ? EMPTY : sums.hash(checksum, stored)]);
    return true;
  }

  private putBlock(id: number, fields: Field[]): void {
    const { blocks, items } = this;
    const length = fieldsWidth(fields);
    this.end = writeFields(blocks, writeFields(blocks, this.end, [id, length]), fields);
    if (!this.settings.sealed) return;
    this.itemsEnd = writeFields(items, writeItemHead(items, this.itemsEnd, id, length), fields);
  }
}
