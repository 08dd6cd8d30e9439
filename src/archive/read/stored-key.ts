import { EstreamError } from "../../errors.js";
import type { Block } from "../../format/blocks.js";
import { MAX_BUFFERED_BLOCK, MAX_RECIPIENTS_PER_KEY } from "../../format/limits.js";
import type { ScryptWork } from "../../keys/kinds/passphrase.js";
import { isPlaceholder } from "../../keys/kinds/placeholder.js";
import { type Wrap, wrapFingerprint } from "../../keys/kinds/wrapper.js";

export function checkRecipientCount(count: number): void {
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
