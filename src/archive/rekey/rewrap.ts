import { prepareSums } from "../../codec/checksums.js";
import { opensFirstFragment, SEALED_FRAGMENT_SIZE } from "../../codec/cipher.js";
import { EstreamError } from "../../errors.js";
import type { Block } from "../../format/blocks.js";
import { indexBlockKind } from "../../format/index-blocks.js";
import { BATCH_SIZE, release, takeBuffer } from "../../io/buffer-pool.js";
import type { Output } from "../../io/output.js";
import { END, type Source, WAIT } from "../../io/source.js";
import { EMPTY } from "../../text/bytes.js";
import { IndexWriter } from "../index/index-writer.js";
import { Scanner } from "../read/scanner.js";
import { KeyStore, type StoredKey } from "../stored-key.js";
import { reportFailure } from "../write/builder.js";
import { type KeyChange, planKey, type RekeyPolicy } from "./key-plan.js";
import { RekeyReport, type Unproved } from "./report.js";

/**
 * A key that is to be rewrapped, but has yet to open a fragment. Until then it may be another
 * archive's, or the wrong 32 bytes from an unwrap command.
 */
interface UnverifiedKey {
  stored: StoredKey;
  change: KeyChange;
  blocks: Buffer;
  /** An encrypted stream has begun under it. */
  used: boolean;
  /** Its new wraps have gone out, as too much came after it to hold back. */
  written: boolean;
  /** The stream that it is being tried on. */
  nonce?: Buffer;
  head: Buffer;
}

/** What becomes of a key that no fragment has proved. Undefined if the seal is there to prove it. */
export function outcomeWithoutFragment(scanner: Scanner, used: boolean): Unproved | undefined {
  if (scanner.seal.sealed) return scanner.order.sawError ? "unproved" : undefined;
  return used ? "unproved" : "unused";
}

/**
 * Copies an archive byte for byte, but for the key blocks that the policy changes. A pipe cannot be
 * checked first, so a new wrap and the blocks after it are held back until the key has been verified.
 */
class Rewrapper {
  private readonly report = new RekeyReport();
  private readonly keyStore = new KeyStore();
  private readonly scanner: Scanner;
  /** What came after a key whose blocks are not written yet. */
  private held: Buffer[] | undefined;
  private heldSize = 0;
  private unverified: UnverifiedKey | undefined;
  /** A key was rewrapped that only the seal can prove. */
  private needsSeal = false;
  /** Goes out last, once the seal has checked out and nothing else follows. */
  private eof: Buffer | undefined;
  /** A new index, in case the archive turns out to have one. The old one may be stale. */
  private index: IndexWriter | undefined;
  private hadIndex = false;
  /** With an index, it waits for the EOF block, as no other may stand between the two. */
  private sealClose: Buffer | undefined;
  private started = false;
  private midBlock = false;

  constructor(
    source: Source,
    private readonly output: Output,
    private readonly policy: RekeyPolicy,
  ) {
    this.scanner = new Scanner(source, { signers: policy.signers, passErrors: policy.passErrors });
  }

  async run(): Promise<RekeyReport> {
    try {
      await this.copyAll();
      return this.report;
    } catch (error) {
      // An error block cannot go inside another block. The reader will fail on the cut instead.
      const cut = this.midBlock && !this.held;
      if (this.started && !cut) await reportFailure(this.output, "rekey", error);
      throw error;
    }
  }

  private async copyAll(): Promise<void> {
    const { scanner, output, report } = this;
    await prepareSums();
    for (;;) {
      const block = scanner.next();
      if (block === WAIT) {
        await scanner.wait();
        continue;
      }
      const key = scanner.takeKey();
      if (key) await this.putKey(key);
      if (block === END) break;
      this.putBlock(block);
      this.midBlock = true;
      while (scanner.parser.payloadLeft > 0) {
        const pending = this.copyPayload(block);
        if (pending) await pending;
      }
      this.midBlock = false;
      if (output.full) await output.drain();
    }
    report.oldSigner = report.newSigner = scanner.finish().signer;
    report.noteSeal(scanner.seal);
    this.settleUnverified();
    if (this.needsSeal && !scanner.seal.closed) {
      throw new EstreamError("not-authentic", "nothing proves that a data key is this archive's");
    }
    if (this.eof) output.write(this.eof);
    await output.flush();
  }

  private putBlock(block: Block): void {
    this.started = true;
    const { unverified, scanner } = this;
    if (block.kind === "seal-open") this.index = new IndexWriter();
    if (indexBlockKind(block)) return void (this.hadIndex = true);
    if (block.kind === "seal-close" && this.hadIndex) return void (this.sealClose = block.raw);
    // A recipient goes out with its key, and one that follows no key is dropped.
    if (block.kind === "recipient") return;
    if (block.kind === "eof") this.putIndexedSeal();
    this.index?.observe(block, scanner.parser.payloadLeft, scanner.seal.record);
    switch (block.kind) {
      case "plain-key":
      case "wrapped-key":
        this.settleUnverified();
        this.held = [];
        return;
      case "eof":
        if (this.eof) this.put(this.eof);
        this.eof = block.raw;
        return;
      case "stream":
        if (unverified) this.tryOn(unverified, block.start.nonce);
        break;
      case "end":
        if (unverified?.nonce) this.prove(unverified, unverified.nonce);
        break;
      case "error":
        if (unverified) this.tryOn(unverified, undefined);
        break;
    }
    this.put(block.raw);
  }

  private putIndexedSeal(): void {
    const { sealClose, index } = this;
    this.sealClose = undefined;
    if (sealClose) for (const bytes of index?.around(sealClose) ?? [sealClose]) this.put(bytes);
  }

  private copyPayload(block: Block): Promise<void> | undefined {
    const buffer = takeBuffer();
    const bytes = buffer.subarray(0, this.scanner.readPayload(buffer, 0, buffer.length));
    const { unverified } = this;
    if (block.kind === "data" && unverified?.nonce) {
      const size = Math.min(SEALED_FRAGMENT_SIZE, unverified.head.length + bytes.length);
      unverified.head = Buffer.concat([unverified.head, bytes], size);
      if (size === SEALED_FRAGMENT_SIZE) this.prove(unverified, unverified.nonce);
    }
    if (bytes.length > 0 && !this.held) return this.output.pass(bytes);
    if (bytes.length > 0) this.put(Buffer.from(bytes));
    release(buffer);
    return bytes.length === 0 ? this.scanner.wait() : undefined;
  }

  private put(bytes: Buffer): void {
    if (!this.held) return this.output.write(bytes);
    this.held.push(bytes);
    // Even an empty piece takes memory, so each counts a little more than its length.
    this.heldSize += bytes.length + 16;
    if (this.heldSize <= BATCH_SIZE) return;
    // With no unverified key, what is held is skippable blocks, and those may go ahead of the key.
    if (this.unverified) this.writeChange(this.unverified);
    else this.moveAheadOfKey();
  }

  private moveAheadOfKey(): void {
    // That lengthens the span of the stream before, which the index has measured already.
    this.index = undefined;
    this.letGo([]);
  }

  private letGo(keyBlocks: Buffer[]): void {
    for (const bytes of keyBlocks.concat(this.held ?? [])) this.output.write(bytes);
    this.held = undefined;
    this.heldSize = 0;
  }

  private async putKey(stored: StoredKey): Promise<void> {
    const secret = await this.scanner.openKey(stored, this.policy.keyring);
    const plan = await planKey({ stored, secret }, this.policy);
    if (plan.outcome !== "changed") {
      this.report.record(stored, plan);
      return this.letGo(stored.blocks);
    }
    const blocks = await this.keyStore.store(plan.secret, plan.holders);
    this.unverified = { stored, change: plan, blocks, used: false, written: false, head: EMPTY };
    // A seal covers the key's place among the streams, so what follows must be held back. With no
    // seal, the key block itself can move on to its first encrypted stream.
    if (this.scanner.seal.sealed) this.held ??= [];
    else this.letGo([]);
  }

  private tryOn(unverified: UnverifiedKey, nonce: Buffer | undefined): void {
    unverified.nonce = nonce;
    unverified.head = EMPTY;
    unverified.used ||= nonce !== undefined;
    if (nonce && !unverified.written) this.held ??= [];
  }

  private prove(unverified: UnverifiedKey, nonce: Buffer): void {
    if (!opensFirstFragment(unverified.head, unverified.change.secret, nonce)) {
      const error = new EstreamError("not-authentic", "the data key does not open its stream");
      throw this.scanner.locate(error, this.scanner.parser.position);
    }
    this.writeChange(unverified);
    this.unverified = undefined;
  }

  private writeChange(unverified: UnverifiedKey): void {
    if (unverified.written) return;
    const { stored, change, blocks } = unverified;
    this.letGo([blocks]);
    unverified.written = true;
    this.report.record(stored, change);
  }

  /** Settles a key that no fragment has proved. */
  private settleUnverified(): void {
    const { unverified, scanner } = this;
    if (!unverified) return;
    this.unverified = undefined;
    const outcome = unverified.written
      ? undefined
      : outcomeWithoutFragment(scanner, unverified.used);
    if (outcome === undefined) {
      this.needsSeal = true;
      return this.writeChange(unverified);
    }
    this.report.record(unverified.stored, { outcome });
    this.letGo(outcome === "unused" ? [] : unverified.stored.blocks);
  }
}

export function rewrap(source: Source, output: Output, policy: RekeyPolicy): Promise<RekeyReport> {
  return new Rewrapper(source, output, policy).run();
}
