import { opensFirstFragment, ENCRYPTED_FRAGMENT_SIZE } from "../../codec/cipher.js";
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
function outcomeWithoutFragment(scanner: Scanner, used: boolean): Unproved | undefined {
  if (scanner.seal.sealed) return scanner.writerFailed ? "unproved" : undefined;
  return used ? "unproved" : "unused";
}

function unprovedError(): EstreamError {
  return new EstreamError("not-authentic", "nothing proves that a data key is this archive's");
}

interface PassOptions {
  /** Missing for a dry run, which makes no wraps and meets all else that a real one would. */
  output?: Output;
  /** Decrypt and decompress all that the keys open, as well. */
  checksContent: boolean;
  /** Is told of each key that may change, and may throw to end the pass. */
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
  private failed = false;
  /** How much of the latest block is still to come. */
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
      // An error block cannot go inside another block. The reader will fail on the cut instead.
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
    // The error block that reports our own failure must be the only one.
    if (block.kind === "error" && !this.policy.passErrors) return;
    this.started = true;
    const { unverified, scanner } = this;
    if (block.kind === "seal-open") this.index = new IndexWriter();
    if (indexBlockKind(block)) return void (this.hadIndex = true);
    if (block.kind === "seal-close" && this.hadIndex) return void (this.sealClose = block.raw);
    // A recipient goes out with its key, and one that follows no key is dropped.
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
    // A stage may still be reading ahead.
    if (this.failed) return;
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

  private async putKey(key: CurrentKey): Promise<void> {
    const { policy, options } = this;
    const { stored } = key;
    const plan = await planKey(key, policy);
    if (plan.outcome === "changed") options.onChange?.();
    // A rotation gives out no old key, so its dry run has nothing to prove.
    if (plan.outcome !== "changed" || policy.rotate) {
      this.report.record(stored, plan);
      return this.letGo(stored.blocks);
    }
    const blocks = options.output ? await this.keyStore.store(plan.secret, plan.holders) : EMPTY;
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
