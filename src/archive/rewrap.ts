import { opensFirstFragment, PROOF_SIZE } from "../crypto/key-proof.js";
import { EstreamError } from "../errors.js";
import type { Block } from "../format/blocks.js";
import type { Output } from "../io/output.js";
import { BATCH_SIZE, takeSlab, release } from "../io/pool.js";
import { END, type Source, WAIT } from "../io/source.js";
import { reportFailure } from "./builder.js";
import { storeKey } from "./data-key.js";
import { type KeyCounts, noKeysCounted, planKey, type RekeyPolicy } from "./key-plan.js";
import { Scanner } from "./scanner.js";
import type { StoredKey } from "./stored-key.js";

/** Copies an archive byte for byte, but for the key blocks that the policy changes. */
class Rewrapper {
  private readonly counts = noKeysCounted();
  private readonly scanner: Scanner;
  /** Skippable blocks that came while a key's recipients were still being gathered. */
  private held: Buffer[] | undefined;
  private heldSize = 0;
  /** Goes out last, once the seal has checked out and nothing else follows. */
  private eof: Buffer | undefined;
  /** A rewrapped key that has yet to open a fragment, and the stream that it is being tried on. */
  private unproven: { secret: Buffer; nonce?: Buffer; head: Buffer } | undefined;
  private started = false;
  private midBlock = false;

  constructor(
    source: Source,
    private readonly output: Output,
    private readonly policy: RekeyPolicy,
  ) {
    this.scanner = new Scanner(source, { signers: policy.signers, passErrors: policy.passErrors });
  }

  async run(): Promise<KeyCounts> {
    try {
      await this.copyAll();
      return this.counts;
    } catch (error) {
      // In the middle of a block, the cut itself is what makes the far end fail.
      if (this.started && !this.midBlock) await reportFailure(this.output, "rekey", error);
      throw error;
    }
  }

  private async copyAll(): Promise<void> {
    const { scanner, output } = this;
    for (let block = scanner.next(); block !== END; block = scanner.next()) {
      if (block === WAIT) {
        await scanner.wait();
        continue;
      }
      const key = scanner.takeKey();
      if (key) await this.putKey(key);
      const hold = this.putBlock(block);
      this.midBlock = true;
      while (scanner.parser.payloadLeft > 0) {
        const pending = this.copyPayload(block, hold);
        if (pending) await pending;
      }
      this.midBlock = false;
      if (output.full) await output.drain();
    }
    scanner.finish();
    if (this.eof) output.write(this.eof);
    await output.flush();
  }

  /** Returns the list that the block went to, if it is being held. */
  private putBlock(block: Block): Buffer[] | undefined {
    this.started = true;
    switch (block.kind) {
      case "plain-key":
      case "wrapped-key":
      case "recipient":
        this.held ??= [];
        return undefined;
      case "eof":
        if (this.eof) this.output.write(this.eof);
        this.eof = block.raw;
        return undefined;
      case "stream":
        if (this.unproven) this.unproven.nonce = block.start.nonce;
        break;
      case "end":
        this.proveKey();
        break;
      case "error":
        this.unproven = undefined;
        break;
    }
    // Past this size a block goes ahead of the key, which changes nothing that it means.
    if (this.held && this.heldSize + block.raw.length + block.length <= BATCH_SIZE) {
      this.heldSize += block.raw.length + block.length;
      this.held.push(block.raw);
      return this.held;
    }
    this.output.write(block.raw);
    return undefined;
  }

  private copyPayload(block: Block, hold: Buffer[] | undefined): Promise<void> | undefined {
    const slab = takeSlab();
    const bytes = slab.subarray(0, this.scanner.readPayload(slab, 0, slab.length));
    if (bytes.length === 0 || hold) {
      hold?.push(Buffer.from(bytes));
      release(slab);
      return bytes.length === 0 ? this.scanner.wait() : undefined;
    }
    const { unproven } = this;
    if (block.kind === "data" && unproven?.nonce && unproven.head.length < PROOF_SIZE) {
      const size = Math.min(PROOF_SIZE, unproven.head.length + bytes.length);
      unproven.head = Buffer.concat([unproven.head, bytes], size);
    }
    return this.output.pass(bytes);
  }

  private async putKey(stored: StoredKey): Promise<void> {
    const secret = await this.scanner.openKey(stored, this.policy.keyring);
    const plan = await planKey({ stored, secret }, this.policy);
    this.counts[plan.fate]++;
    const changed = plan.fate === "changed";
    const blocks = changed ? [storeKey(plan.secret, plan.recipients)] : stored.blocks;
    this.unproven = changed ? { secret: plan.secret, head: Buffer.alloc(0) } : undefined;
    for (const bytes of [...blocks, ...(this.held ?? [])]) this.output.write(bytes);
    this.held = undefined;
    this.heldSize = 0;
  }

  /** An unwrap command or a damaged plain key can give the wrong 32 bytes, and those would be kept. */
  private proveKey(): void {
    if (!this.unproven?.nonce) return;
    const { head, secret, nonce } = this.unproven;
    this.unproven = undefined;
    if (opensFirstFragment(head, secret, nonce)) return;
    const error = new EstreamError("not-authentic", "the data key does not open its stream");
    throw this.scanner.locate(error, this.scanner.parser.position);
  }
}

export function rewrap(source: Source, output: Output, policy: RekeyPolicy): Promise<KeyCounts> {
  return new Rewrapper(source, output, policy).run();
}
