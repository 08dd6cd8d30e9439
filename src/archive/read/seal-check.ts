import type { Hash, KeyObject } from "node:crypto";
import { EstreamError } from "../../errors.js";
import { type Block, DIGEST_SIZE, MAX_SEALED_KEYS, type SealClose } from "../../format/blocks.js";
import {
  decodeSigner,
  hasSealMark,
  keyMatches,
  repeatsOpenedKey,
  signatureMatches,
} from "../../format/seal.js";
import { dataHashFor, type StreamRecord, Transcript } from "../../format/transcript.js";
import { fingerprint, shortFingerprint } from "../../keys/key.js";

/** What reading an archive to its end has proved. */
export interface Proof {
  /** The archive has a seal. */
  sealed: boolean;
  /**
   * The seal matches a wrapped key that was opened, so only that key's holders could have made it,
   * and no plain key leaves content open to edits.
   */
  authenticated: boolean;
  /**
   * Set in place of `authenticated` if the archive is unsigned and also has a plain key. The seal
   * holds for names and order, but anyone could have rewritten the content under that key.
   */
  partlyAuthenticated?: true;
  /** The fingerprint of the key whose signature matches, if the archive is signed. */
  signer: string | undefined;
}

function notAuthentic(message: string, hint?: string): EstreamError {
  return new EstreamError("not-authentic", message, { hint });
}

/** Checks an archive's blocks against its seal, if it has one. */
export class SealCheck {
  sealed = false;
  signer: KeyObject | undefined;
  /** The archive is not by a required signer. */
  refused = false;
  closing: SealClose | undefined;
  /** Of the latest stream to have ended. */
  record: StreamRecord | undefined;
  private transcript: Transcript | undefined;
  private stream: { start: Block & { kind: "stream" }; dataHash: Hash | undefined } | undefined;
  private started = false;
  private keyCount = 0;
  private missedData = false;
  private abandoned = false;
  private readonly opened: { index: number; secret: Buffer; wrapped: boolean }[] = [];

  constructor(
    private readonly requiredSigners: KeyObject[],
    private readonly hashAll = false,
  ) {}

  get wantsData(): boolean {
    return this.stream?.dataHash !== undefined && !this.missedData;
  }

  get closed(): boolean {
    return this.closing !== undefined;
  }

  data(bytes: Buffer): void {
    this.stream?.dataHash?.update(bytes);
  }

  /** Stored bytes went by unread, as in a listing. */
  skippedData(): void {
    this.missedData ||= this.wantsData;
  }

  keyOpened(index: number, secret: Buffer, wrapped: boolean): void {
    if (this.sealed && !this.abandoned) this.opened.push({ index, secret, wrapped });
  }

  /** Stops checking, as after damage the blocks can no longer match the seal. */
  abandon(): void {
    this.abandoned = true;
    this.transcript = undefined;
  }

  accept(block: Block, storedSize: number): void {
    if (block.kind === "stream") this.beginRecord(block);
    if (block.kind === "end") this.endRecord(block, storedSize);
    if (this.abandoned) return block.kind === "stream" ? this.checkSigner() : undefined;
    switch (block.kind) {
      case "seal-open":
        return this.open(block, block.signer);
      case "seal-close":
        return this.close(block.seal);
      case "plain-key":
      case "wrapped-key":
        this.transcript?.key();
        if (++this.keyCount > MAX_SEALED_KEYS && this.sealed) {
          throw new EstreamError("too-large", `a seal covers at most ${MAX_SEALED_KEYS} keys`);
        }
        return this.content();
      case "stream": {
        const { nonce } = block.start;
        this.content();
        if (nonce === undefined || hasSealMark(nonce) === this.sealed) return;
        throw notAuthentic(
          this.sealed
            ? "a stream was added to this archive after it was sealed"
            : "this archive's seal has been removed",
        );
      }
    }
  }

  /** What an error block that says `text` means. `last` is false if the archive goes on after it. */
  errorBlockFault(text: string, last: boolean): EstreamError {
    if (this.closed || !last) {
      return notAuthentic(`an error block was added after the archive was sealed: ${text}`);
    }
    if (!this.signer && this.requiredSigners.length === 0) {
      return new EstreamError("writer-error", `the archive's writer reported an error: ${text}`);
    }
    const message = `the archive ends unsigned, in an error block that anyone could have written: ${text}`;
    const code = this.requiredSigners.length > 0 ? "not-authentic" : "writer-error";
    return new EstreamError(code, message);
  }

  /** Call at the end of the input. A writer that failed never got to close its seal. */
  finish(writerFailed: boolean): Proof {
    const { closing, sealed, signer } = this;
    if (!this.started) this.checkSigner();
    if (this.abandoned) return { sealed, authenticated: false, signer: undefined };
    if (closing === undefined) {
      const excused = writerFailed && this.requiredSigners.length === 0;
      if (sealed && !excused) throw notAuthentic("the seal's closing block is missing");
      return { sealed, authenticated: false, signer: undefined };
    }
    if (!this.opened.every(({ index, secret }) => keyMatches(closing, index, secret))) {
      throw notAuthentic(
        "the archive was changed after it was sealed: the seal does not fit its key",
      );
    }
    const opened = this.opened.map(({ index }) => index);
    if (repeatsOpenedKey(closing, opened)) {
      throw notAuthentic(
        "the archive was changed after it was sealed: a key that opens in one place is locked in another",
      );
    }
    if (this.missedData) return { sealed, authenticated: false, signer: undefined };
    const plainKeys = new Set(
      this.opened.filter(({ wrapped }) => !wrapped).map(({ secret }) => secret.toString("hex")),
    );
    // A wrapped key that also stands in the clear is no secret.
    const authenticated = this.opened.some(({ secret }) => !plainKeys.has(secret.toString("hex")));
    // Only a signed seal hashes encrypted content.
    if (authenticated && plainKeys.size > 0 && !signer)
      return { sealed, authenticated: false, partlyAuthenticated: true, signer: undefined };
    return { sealed, authenticated, signer: signer && fingerprint(signer) };
  }

  /** In place of a scan's end: checks a seal whose transcript an index has been found to match. */
  finishWith(seal: SealClose): Proof {
    this.close(seal, true);
    const proof = this.finish(false);
    this.abandon();
    return proof;
  }

  /** A second archive can hide in a skippable block. A reader of its index would see only that one. */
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
    const isUnhashed = this.hashAll && !this.signer && start.start.nonce;
    this.transcript?.stream(isUnhashed ? { ...record, digest: undefined } : record);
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

  private content(): void {
    if (this.closing) throw notAuthentic("a key or stream was added after the archive's seal");
    if (this.started) return;
    this.started = true;
    this.checkSigner();
  }

  private close(seal: SealClose, transcriptChecked = this.missedData): void {
    const { transcript, signer } = this;
    if (!transcript) throw notAuthentic("a seal closes that was never opened");
    this.transcript = undefined;
    const listSize = this.keyCount * DIGEST_SIZE;
    if (seal.commitments.length !== listSize || seal.macs.length !== listSize) {
      throw notAuthentic("the archive was changed after it was sealed: a key was added or removed");
    }
    this.closing = seal;
    if (!transcriptChecked && !transcript.digest(seal.commitments).equals(seal.transcript)) {
      throw notAuthentic("the archive was changed or damaged after it was sealed");
    }
    if (signer ? !signatureMatches(seal, signer) : seal.signature.length > 0) {
      throw notAuthentic("the signature does not match the archive");
    }
  }

  /** The opening block names the signer, so a wrong one is refused before any data is read. */
  private checkSigner(): void {
    const required = this.requiredSigners.map(fingerprint);
    if (required.length === 0) return;
    const actual = this.signer && fingerprint(this.signer);
    if (actual && required.includes(actual)) return;
    this.refused = true;
    const hint = "--signer accepts only an archive that was packed with --sign and that key";
    if (!actual) throw notAuthentic("the archive is not signed", hint);
    const expected = required.map(shortFingerprint).join(" or ");
    throw notAuthentic(
      `the archive is signed by ${shortFingerprint(actual)}, not by ${expected}`,
      hint,
    );
  }
}
