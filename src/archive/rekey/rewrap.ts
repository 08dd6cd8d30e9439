// Copies an archive and gives its data keys new wraps, without encrypting anything again. A dry run of any
// rekey is this same pass with no output.
import { decryptsFirstFragment, ENCRYPTED_FRAGMENT_SIZE } from "../../codec/cipher.js";
import { EstreamError } from "../../errors.js";
import type { Block } from "../../format/blocks.js";
import { indexBlockKind } from "../../format/index-blocks.js";
import { BATCH_SIZE } from "../../io/buffer-pool.js";
import { Output } from "../../io/output.js";
import type { Source } from "../../io/source.js";
import { wrapFingerprint } from "../../keys/kinds/wrapper.js";
import { EMPTY } from "../../text/bytes.js";
import { IndexWriter } from "../index/index-writer.js";
import { checkStream, Cursor, forEachStream } from "../read/cursor.js";
import type { CurrentKey } from "../read/open-stream.js";
import type { Scanner } from "../read/scanner.js";
import { KeyStore, type StoredKey } from "../stored-key.js";
import { reportFailure } from "../write/builder.js";
import { type KeyChange, planKey } from "./key-plan.js";
import { RekeyReport, type Unproved } from "./report.js";
import type { RekeyPolicy } from "./request.js";
import { checkRotatable, Rotator } from "./rotate.js";

/**
 * A data key that is to be rewrapped, but that has not yet decrypted a fragment of this archive. Until it
 * has, it may be a key that an attacker copied from another archive, or 32 wrong bytes from an unwrap
 * command.
 */
interface UnverifiedKey {
  stored: StoredKey;
  change: KeyChange;
  blocks: Buffer;
  /** An encrypted stream has started under this key. */
  used: boolean;
  /** The key's new wraps have been written already, because too much followed them to hold back in memory. */
  written: boolean;
  /** The nonce of the stream on which the key is being tried. */
  nonce?: Buffer;
  /** The first bytes of that stream, up to one fragment. */
  head: Buffer;
}

/**
 * Returns what happens to a data key that has decrypted no fragment by the time the next key or the end
 * comes. Returns undefined if the seal will prove the key, so that it can be rewrapped.
 */
function outcomeWithoutFragment(scanner: Scanner, used: boolean): Unproved | undefined {
  if (scanner.seal.sealed) return scanner.writerFailed ? "unproved" : undefined;
  return used ? "unproved" : "unused";
}

function unprovedError(): EstreamError {
  return new EstreamError("not-authentic", "nothing proves that a data key is this archive's");
}

interface PassOptions {
  /** A dry run has no output. It makes no wraps, but meets every other error that the real run would. */
  output?: Output;
  /** Also decrypts and decompresses every stream that the keys open, to check it. */
  checksContent: boolean;
  /** Called for each data key that may change. It may throw to end the pass early. */
  onChange?: () => void;
}

/**
 * Copies an archive byte for byte, but for the key blocks that the policy changes. A pipe cannot be
 * checked first, so a new wrap and the blocks after it are held back until the key has been verified.
 */
class Rewrapper {
  private readonly report = new RekeyReport();
  private readonly keyStore = new KeyStore();
  private readonly output: Output;
  private scanner!: Scanner;
  /**
   * The bytes that followed a key whose own blocks have not been written yet. They are held back to keep
   * the order.
   */
  private held: Buffer[] | undefined;
  private heldSize = 0;
  private unverified: UnverifiedKey | undefined;
  /**
   * A key was rewrapped without decrypting any fragment, so the pass must fail unless the seal closes and
   * proves that key.
   */
  private needsSeal = false;
  /**
   * The EOF block. It is written last, once the seal has been checked, so that the output of a failed pass
   * never looks complete.
   */
  private eof: Buffer | undefined;
  /**
   * A new index, which is written only if the archive turns out to have had one. The old index is not
   * copied, because it may be out of date.
   */
  private index: IndexWriter | undefined;
  private hadIndex = false;
  /**
   * The seal's closing block. In an archive with an index it is held until the EOF block comes, because
   * readers expect no other block between the index's locator and EOF.
   */
  private sealClose: Buffer | undefined;
  private started = false;
  private failed = false;
  /** The number of bytes of the latest block's payload that are still to be copied. */
  private payloadLeft = 0;

  constructor(
    private readonly policy: RekeyPolicy,
    private readonly options: PassOptions,
  ) {
    this.output = options.output ?? new Output({ write: () => undefined });
  }

  async run(source: Source): Promise<RekeyReport> {
    try {
      await this.copyAll(source);
      return this.report;
    } catch (error) {
      this.failed = true;
      // An error block cannot be written in the middle of another block. In that case the output just
      // stops, and its reader reports it as cut short.
      const cut = this.payloadLeft > 0 && !this.held;
      if (this.started && !cut) await reportFailure(this.output, "rekey", error);
      throw error;
    }
  }

  private async copyAll(source: Source): Promise<void> {
    const { output, report, policy } = this;
    const cursor = await Cursor.open(output.pacing(source), policy.keyring, {
      signers: policy.signers,
      onKey: (key) => this.putKey(key),
      onPassed: (block) => this.putBlock(block),
      onPayload: (bytes, block) => this.putPayload(bytes, block),
    });
    const { seal } = (this.scanner = cursor.scanner);
    await forEachStream(
      cursor,
      this.options.checksContent ? checkStream : (stream) => stream.finish(),
      ({ code }) => code === "writer-error" && policy.passErrors === true,
    );
    report.noteSeal(seal, cursor.proof!, policy);
    this.settleUnverified();
    if (this.needsSeal && !seal.closing) throw unprovedError();
    if (policy.rotate && report.changesAnything) checkRotatable(seal, report, policy);
    if (this.eof) output.write(this.eof);
    await output.flush();
  }

  private putBlock(block: Block): void {
    // Without `passErrors`, the input's error block makes this pass fail, and we then write an error block
    // of our own. The input's is left out so that there is only one.
    if (block.kind === "error" && !this.policy.passErrors) return;
    this.started = true;
    const { unverified, scanner } = this;
    if (block.kind === "seal-open") this.index = new IndexWriter();
    if (indexBlockKind(block)) return void (this.hadIndex = true);
    if (block.kind === "seal-close" && this.hadIndex) return void (this.sealClose = block.raw);
    // A further wrap is written together with its key block, in `putKey`. A stray wrap that follows no key
    // block is always left out, and is reported if it is for someone who is being removed.
    if (block.kind === "recipient") {
      if (scanner.followsKey || !this.policy.takesOut(block.key)) return;
      this.options.onChange?.();
      return void this.report.losing.add(wrapFingerprint(block.key));
    }
    if (block.kind === "eof") this.putIndexedSeal();
    this.index?.observe(block, scanner.payloadLeft, scanner.seal.record);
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
    this.payloadLeft = scanner.payloadLeft;
  }

  private putIndexedSeal(): void {
    const { sealClose, index } = this;
    this.sealClose = undefined;
    if (sealClose) for (const bytes of index?.around(sealClose) ?? [sealClose]) this.put(bytes);
  }

  private putPayload(bytes: Buffer, block: Block): void {
    const { unverified } = this;
    if (block.kind === "data" && unverified?.nonce) {
      const size = Math.min(ENCRYPTED_FRAGMENT_SIZE, unverified.head.length + bytes.length);
      unverified.head = Buffer.concat([unverified.head, bytes], size);
      if (size === ENCRYPTED_FRAGMENT_SIZE) this.prove(unverified, unverified.nonce);
    }
    this.put(this.held ? Buffer.from(bytes) : bytes);
    this.payloadLeft -= bytes.length;
  }

  private put(bytes: Buffer): void {
    // After a failure, a stage that reads ahead may still deliver bytes. They must not follow our error
    // block.
    if (this.failed) return;
    if (!this.held) return this.output.write(bytes);
    this.held.push(bytes);
    // Each held buffer takes some memory even if it is empty, so each is counted as 16 bytes longer than
    // it is.
    this.heldSize += bytes.length + 16;
    if (this.heldSize <= BATCH_SIZE) return;
    // Too much is being held. If no key is waiting to be proved, the held bytes are only skippable blocks,
    // and those may be written before the key block.
    if (this.unverified) this.writeChange(this.unverified);
    else this.moveAheadOfKey();
  }

  private moveAheadOfKey(): void {
    // Moving blocks before the key makes the previous stream take more bytes than the new index has
    // recorded, so the output gets no index.
    this.index = undefined;
    this.letGo([]);
  }

  private letGo(keyBlocks: Buffer[]): void {
    for (const bytes of keyBlocks.concat(this.held ?? [])) this.output.write(bytes);
    this.held = undefined;
    this.heldSize = 0;
  }

  private async putKey(key: CurrentKey): Promise<void> {
    const { policy, options } = this;
    const { stored } = key;
    const plan = await planKey(key, policy);
    if (plan.outcome === "changed") options.onChange?.();
    // A rotation gives nobody the old data key, so its dry run need not prove that key.
    if (plan.outcome !== "changed" || policy.rotate) {
      this.report.record(stored, plan);
      return this.letGo(stored.blocks);
    }
    const blocks = options.output ? await this.keyStore.store(plan.secret, plan.holders) : EMPTY;
    this.unverified = { stored, change: plan, blocks, used: false, written: false, head: EMPTY };
    // A seal covers the key's place among the streams, so everything after the key must be held back until
    // the key is written. With no seal, other blocks can be written at once, and the key block is written
    // just before its first encrypted stream.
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
    if (!decryptsFirstFragment(unverified.head, unverified.change.secret, nonce)) {
      const error = new EstreamError("not-authentic", "the data key does not open its stream");
      throw this.scanner.locate(error, this.scanner.blockOffset);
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

  /**
   * Decides what to do with the waiting key when the next key or the end comes before it has decrypted any
   * fragment.
   */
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
    const { dropped } = unverified.change.comparison;
    if (outcome === "unproved" && this.policy.removes && dropped.length > 0) throw unprovedError();
    this.report.record(unverified.stored, { outcome });
    this.letGo(outcome === "unused" ? [] : unverified.stored.blocks);
  }
}

/** Reads an archive once, and writes it with the keys that the policy asks for. */
export function rekeyPass(
  source: Source,
  policy: RekeyPolicy,
  options: PassOptions,
): Promise<RekeyReport> {
  const { output, checksContent } = options;
  const pass =
    policy.rotate && output
      ? new Rotator(output, policy, checksContent)
      : new Rewrapper(policy, options);
  return pass.run(source);
}
