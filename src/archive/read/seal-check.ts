// Follows an archive's blocks as a scan reads them, and rebuilds the transcript that the seal should
// cover. It refuses a block that cannot belong in a sealed archive, and asks judge-seal.ts for the verdict.
import type { Hash, KeyObject } from "node:crypto";
import { EstreamError } from "../../errors.js";
import { type Block, MAX_SEALED_KEYS, type SealClose } from "../../format/blocks.js";
import { decodeSigner, hasSealMark } from "../../format/seal.js";
import { dataHashFor, type StreamRecord, Transcript } from "../../format/transcript.js";
import {
  judgeSeal,
  notAuthentic,
  type OpenKey,
  type Proof,
  wrongSignerFault,
} from "./judge-seal.js";

/** What a scan has seen of the seal so far. None of it is proved until the scan has finished. */
export interface SealState {
  /** The archive began with a seal's opening block. */
  readonly sealed: boolean;
  /** The public key that the opening block names, if the archive claims to be signed. */
  readonly signer: KeyObject | undefined;
  /** The seal's closing block, once it has been read. */
  readonly closing: SealClose | undefined;
  /** The archive is not signed by any of the signers that the caller requires. */
  readonly hasWrongSigner: boolean;
  /** The seal covers a hash of the current stream's data, so that data cannot be skipped. */
  readonly wantsData: boolean;
  /** What a seal covers of the stream that ended last. */
  readonly record: StreamRecord | undefined;
}

export class SealCheck implements SealState {
  sealed = false;
  signer: KeyObject | undefined;
  closing: SealClose | undefined;
  hasWrongSigner = false;
  record: StreamRecord | undefined;
  private transcript: Transcript | undefined;
  private stream: { start: Block & { kind: "stream" }; dataHash: Hash | undefined } | undefined;
  /** An opening block, a key or a stream has been seen, so it is too late for a seal to open. */
  private started = false;
  private keyCount = 0;
  /** Data that the seal covers was skipped, so the transcript cannot be compared. */
  private missedData = false;
  private abandoned = false;
  private readonly openKeys: OpenKey[] = [];

  /** With `hashAll`, every stream's `record` gets a digest of its data, even where the seal needs none. */
  constructor(
    private readonly requiredSigners: KeyObject[],
    private readonly hashAll = false,
  ) {}

  get wantsData(): boolean {
    return this.stream?.dataHash !== undefined && !this.missedData;
  }

  /** Takes the next stored bytes of the current stream. */
  data(bytes: Buffer): void {
    this.stream?.dataHash?.update(bytes);
  }

  /** Notes that the current stream's stored bytes will go by unread, as they do in a listing. */
  skippedData(): void {
    this.missedData ||= this.wantsData;
  }

  keyOpened(key: OpenKey): void {
    if (this.sealed && !this.abandoned) this.openKeys.push(key);
  }

  /** Stops checking the seal. After damage, the blocks that can still be read would never match it. */
  abandon(): void {
    this.abandoned = true;
    this.transcript = undefined;
  }

  /** Takes the next block, and throws if a sealed archive cannot have it here. `storedSize` is the current stream's so far. */
  accept(block: Block, storedSize: number): void {
    if (block.kind === "stream") this.beginRecord(block);
    if (block.kind === "end") this.endRecord(block, storedSize);
    if (this.abandoned) return block.kind === "stream" ? this.checkSigner() : undefined;
    switch (block.kind) {
      case "seal-open":
        return this.open(block, block.signer);
      case "seal-close":
        return this.close(block.seal, !this.missedData);
      case "plain-key":
      case "wrapped-key":
        this.transcript?.key();
        if (++this.keyCount > MAX_SEALED_KEYS && this.sealed) {
          throw new EstreamError("too-large", `a seal covers at most ${MAX_SEALED_KEYS} keys`);
        }
        return this.acceptKeyOrStream();
      case "stream": {
        const { nonce } = block.start;
        this.acceptKeyOrStream();
        // A writer that seals puts a mark in each nonce, which nobody can change without the data key.
        if (nonce === undefined || hasSealMark(nonce) === this.sealed) return;
        throw notAuthentic(
          this.sealed
            ? "a stream was added to this archive after it was sealed"
            : "this archive's seal has been removed",
        );
      }
    }
  }

  /**
   * Returns the error to report for an error block whose message is `text`. `last` is false if the archive
   * goes on after that block, which no writer of sealed archives lets it do.
   */
  errorBlockFault(text: string, last: boolean): EstreamError {
    if (this.closing || !last) {
      return notAuthentic(`an error block was added after the archive was sealed: ${text}`);
    }
    if (!this.signer && this.requiredSigners.length === 0) {
      return new EstreamError("writer-error", `the archive's writer reported an error: ${text}`);
    }
    const message = `the archive ends unsigned, in an error block that anyone could have written: ${text}`;
    const code = this.requiredSigners.length > 0 ? "not-authentic" : "writer-error";
    return new EstreamError(code, message);
  }

  /**
   * Returns what the seal proves, at the end of the input. The closing block may be missing only if
   * `writerFailed`, because a writer that fails writes an error block in its place.
   */
  finish(writerFailed: boolean): Proof {
    const { closing, sealed } = this;
    const nothingProved = { sealed, authenticated: false, signer: undefined };
    if (!this.started) this.checkSigner();
    if (this.abandoned) return nothingProved;
    if (closing === undefined) {
      const excused = writerFailed && this.requiredSigners.length === 0;
      if (sealed && !excused) throw notAuthentic("the seal's closing block is missing");
      return nothingProved;
    }
    const proof = this.judge(closing, this.openKeys);
    return this.missedData ? nothingProved : proof;
  }

  /** Returns what the seal proves without a scan to the end. The caller has matched its transcript to the index. */
  finishWith(closing: SealClose): Proof {
    this.close(closing, false);
    const proof = this.finish(false);
    this.abandon();
    return proof;
  }

  /**
   * Throws unless `located`, the seal that the archive's last bytes point to, is the one that the scan
   * read. Otherwise a second archive could hide in a skippable block, and a reader that goes by the index
   * would see other files than a reader that scans.
   */
  requireSame(located: SealClose | undefined): void {
    if (!located || this.abandoned || this.closing?.transcript.equals(located.transcript)) return;
    throw notAuthentic(
      "the archive has two faces: its last bytes lead to another seal than its own",
    );
  }

  private beginRecord(start: Block & { kind: "stream" }): void {
    const { sealed, hashAll, signer } = this;
    const encrypted = start.start.nonce !== undefined;
    const dataHash =
      sealed || hashAll ? dataHashFor(encrypted, hashAll || Boolean(signer)) : undefined;
    this.stream = { start, dataHash };
  }

  private endRecord(end: Block, size: number): void {
    const { start, dataHash } = this.stream!;
    this.stream = undefined;
    const record = {
      id: start.id,
      start: start.body,
      size,
      digest: dataHash?.digest(),
      end: end.body,
    };
    this.record = record;
    // An unsigned seal does not cover the digest of encrypted data, even if `hashAll` has made one.
    const sealLacksDigest = this.hashAll && !this.signer && start.start.nonce;
    this.transcript?.stream(sealLacksDigest ? { ...record, digest: undefined } : record);
  }

  private open(block: Block, signer: Buffer): void {
    if (this.started) throw notAuthentic("a seal opens in the middle of the archive");
    this.started = this.sealed = true;
    this.transcript = new Transcript().open(block.body);
    if (signer.length > 0) {
      this.signer = decodeSigner(signer);
      if (!this.signer) throw notAuthentic("the signer's key in the archive is invalid");
    }
    this.checkSigner();
  }

  private acceptKeyOrStream(): void {
    if (this.closing) throw notAuthentic("a key or stream was added after the archive's seal");
    if (this.started) return;
    this.started = true;
    this.checkSigner();
  }

  private close(closing: SealClose, comparesTranscript: boolean): void {
    const { transcript } = this;
    if (!transcript) throw notAuthentic("a seal closes that was never opened");
    this.transcript = undefined;
    this.closing = closing;
    // The last key may not be open yet, so the keys are left to `finish`. Judging the rest here lets
    // the error name this block's position.
    this.judge(closing, []);
    if (comparesTranscript && !transcript.digest(closing.commitments).equals(closing.transcript)) {
      throw notAuthentic("the archive was changed or damaged after it was sealed");
    }
  }

  private judge(closing: SealClose, openKeys: OpenKey[]): Proof {
    const { signer, requiredSigners, keyCount } = this;
    return judgeSeal({ closing, signer, requiredSigners, keyCount, openKeys });
  }

  /** The opening block names the signer, so a wrong one is refused before any data is read. */
  private checkSigner(): void {
    const fault = wrongSignerFault(this.signer, this.requiredSigners);
    if (!fault) return;
    this.hasWrongSigner = true;
    throw fault;
  }
}
