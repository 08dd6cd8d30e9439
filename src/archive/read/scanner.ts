import type { KeyObject } from "node:crypto";
import { StreamChecksum } from "../../codec/checksums.js";
import { ENCRYPTED_BATCH_SIZE } from "../../codec/cipher.js";
import { EstreamError, reword } from "../../errors.js";
import { type Block, isKeyBlock } from "../../format/blocks.js";
import { encodeDataHead } from "../../format/encode.js";
import { reencodingFault } from "../../format/identify.js";
import { locatedSeal } from "../../format/index-blocks.js";
import { BlockOrder, BlockParser, trailingBytesError } from "../../format/parser.js";
import type { StreamRecord } from "../../format/transcript.js";
import { InputWindow } from "../../format/window.js";
import { type RunRanges, type Source, withLastBytes } from "../../io/source.js";
import { ScryptWork } from "../../keys/kinds/passphrase.js";
import { bytesToText, EMPTY } from "../../text/bytes.js";
import { quote } from "../../text/messages.js";
import { StoredKey } from "../stored-key.js";
import type { Keyring } from "./keyring.js";
import { type Proof, SealCheck } from "./seal-check.js";

export interface ScanOptions {
  /** Require a signature by one of these. */
  signers?: KeyObject[];
  /** Seek past data, unchecked: always, or only where the seal does not need it. */
  seek?: "always" | "unless-sealed";

  /** Sees each block that parses, even one that then fails a check. */
  onBlock?: (block: Block, payloadSize: number) => void;
  /** Sees each block that has passed, or whose only fault is that it is a writer's error. */
  onPassed?: (block: Block) => void;
  /** Sees each payload in pieces, which are valid only in the call. */
  onPayload?: (bytes: Buffer, of: Block) => void;
  /** Gets each key once it is whole, before the block that follows it is passed on. */
  onStoredKey?: (key: StoredKey) => Promise<void>;
  /** Sees what a seal would cover of each stream that has passed its checks. */
  onRecord?: (record: StreamRecord) => void;
  /** Hash the data of every stream, as under a signature. */
  hashAll?: boolean;

  /** Gets the seal's first fault, in place of its being thrown. */
  onSealFault?: (fault: EstreamError) => void;
}

/**
 * An archive's blocks, with every check that needs no key: order, checksums and the seal. All
 * that reads an archive reads it through this.
 */
export class Scanner {
  readonly parser: BlockParser;
  readonly seal: SealCheck;
  /** The current stream's name, for messages. */
  streamName: Buffer | undefined;
  storedSize = 0;
  /** Set at each end block. Empty if the stream has no checksum, and under `seek`. */
  computedChecksum = EMPTY;
  /** A fault that leaves no way to find the next block. After any other, scanning can go on. */
  fatal: EstreamError | undefined;
  readonly order = new BlockOrder();
  private readonly checksum = new StreamChecksum();
  private readonly scryptWork = new ScryptWork();
  private current: Block | undefined;
  private seeking = false;

  private keyCount = 0;
  private growingKey: StoredKey | undefined;
  private wholeKey: StoredKey | undefined;

  private readonly source: Source;

  constructor(
    source: Source,
    private readonly options: ScanOptions = {},
  ) {
    this.source = withLastBytes(source);
    this.parser = new BlockParser(new InputWindow(this.source));
    this.seal = new SealCheck(options.signers ?? [], options.hashAll);
  }

  /** The unread payload of the current block, if that is a data block. */
  get dataLeft(): number {
    return this.current?.kind === "data" ? this.parser.payloadLeft : 0;
  }

  get canSeek(): boolean {
    return this.source.skip !== undefined;
  }

  /** The next block, if any. What is left of the current one's payload is checked and dropped. */
  async next(): Promise<Block | undefined> {
    const { parser, order, options } = this;
    if (this.fatal) throw this.fatal;
    let block: Block | undefined;
    try {
      const isWatched = options.onPayload || (this.dataLeft > 0 && !this.seeking);
      if (parser.payloadLeft > 0) await parser.skipPayload(isWatched ? this.observe : undefined);
      if (!order.inStream) this.streamName = undefined;
      block = parser.nextInView() ?? (await parser.next());
      if (!block) order.finish();
    } catch (error) {
      throw this.giveUp(error);
    }
    if (block) this.accept(block);
    const fault = block?.kind === "error" ? await this.faultOf(block) : undefined;
    if (fault && fault.code !== "writer-error") throw fault;
    if (this.wholeKey && options.onStoredKey) await options.onStoredKey(this.takeKey()!);
    if (block) options.onPassed?.(block);
    if (fault) throw fault;
    return block;
  }

  /** As `next` up to the end block of a stream that the parser has in view. `keep` gets its data. */
  passStreamInView(keep: (data: Buffer) => void): void {
    const { parser } = this;
    while (this.order.inStream) {
      let block: Block;
      try {
        block = parser.nextInView()!;
      } catch (error) {
        throw this.giveUp(error);
      }
      this.accept(block);
      this.options.onPassed?.(block);
      parser.skipPayloadInView((data) => (keep(data), this.observe(data)));
    }
  }

  /** Copies some of the current block's payload, and gives the count. */
  async readPayload(into: Buffer): Promise<number> {
    try {
      const read = await this.parser.readPayload(into);
      this.observe(into.subarray(0, read));
      return read;
    } catch (error) {
      throw this.giveUp(error);
    }
  }

  /** At a stream's start: the large-file fast path, unless its data is needed on this thread. */
  decryptingRanges(): RunRanges | undefined {
    if (this.current?.kind !== "stream" || this.seeking || this.options.onPayload) return undefined;
    if (this.seal.wantsData || !this.checksum.canShare) return undefined;
    return this.source.decryptingRanges?.(this.parser.window.inView);
  }

  /** Goes on after the full data blocks that `read` has checked, and has added to the checksum. */
  async passRanges(read: (checksum: Buffer) => Promise<number>): Promise<number> {
    const count = await read(this.checksum.share()).catch((error) => {
      throw this.giveUp(error);
    });
    const head = encodeDataHead(ENCRYPTED_BATCH_SIZE);
    for (let index = 0; index < count; index++) {
      const block = this.parser.passData(head, ENCRYPTED_BATCH_SIZE);
      this.track(block);
      this.options.onBlock?.(block, ENCRYPTED_BATCH_SIZE);
    }
    return count;
  }

  /** Leaves the rest of the current stream's data unchecked, unless the seal needs it. */
  passOverStream(): void {
    if (this.seal.wantsData) return;
    this.seeking = true;

    this.checksum.start(0);
  }

  /** Goes on between two streams, at the `offset` that the source has been moved to. */
  moveTo(offset: number): void {
    this.parser.window.moveTo(offset);
    this.resume();
  }

  /** Forgets the current block and stream, for when the parser's window is moved. */
  resume(): void {
    this.parser.reset();
    this.order.resume();
    this.fatal = this.current = this.streamName = undefined;
    this.wholeKey = this.growingKey ?? this.wholeKey;
    this.growingKey = undefined;
  }

  /** A key, once the first block after its last recipient has come. */
  takeKey(): StoredKey | undefined {
    const key = this.wholeKey;
    this.wholeKey = undefined;
    return key;
  }

  /** Opens a key, and notes it for the check of the seal. */
  async openKey(stored: StoredKey, keyring: Keyring, mayAsk = true): Promise<Buffer | undefined> {
    const secret = await keyring.open(stored, mayAsk);
    if (secret) this.seal.keyOpened(stored.index, secret, stored.plain === undefined);
    return secret;
  }

  /** Call after END. */
  finish(): Proof {
    const proof = this.seal.finish(this.order.sawError);
    this.seal.requireSame(locatedSeal(this.lastBytes()));
    return proof;
  }

  /** Call after END. */
  lastBytes(): Buffer {
    return this.source.lastBytes!();
  }

  /** Says where in the archive a fault lies, unless it is the system's or says so already. */
  locate(
    error: unknown,
    offset: number,
    place = `at byte ${offset}`,
    name = this.streamName,
  ): unknown {
    if (!(error instanceof EstreamError) || error.code === "io" || error.offset !== undefined) {
      return error;
    }
    const stream = name ? `in stream ${quote(bytesToText(name))}, ` : "";
    const message = offset === 0 ? error.message : `${error.message} (${stream}${place})`;
    return reword(error, message, { offset });
  }

  private accept(block: Block): void {
    try {
      this.order.accept(block);
      this.collectKey(block);
    } catch (error) {
      throw this.giveUp(error);
    }
    this.track(block);
    this.options.onBlock?.(block, this.parser.payloadLeft);
    try {
      this.check(block);
    } catch (error) {
      throw this.locate(error, block.offset);
    }
  }

  private collectKey(block: Block): void {
    if (block.kind === "skippable") return;
    if (block.kind === "recipient") {
      if (!this.order.afterKey) return;
      return (this.growingKey ??= new StoredKey(this.keyCount++, block.offset)).add(
        block,
        this.scryptWork,
      );
    }
    this.wholeKey = this.growingKey ?? this.wholeKey;
    this.growingKey = undefined;
    if (isKeyBlock(block)) {
      this.growingKey = new StoredKey(this.keyCount++, block.offset);
      this.growingKey.add(block, this.scryptWork);
    }
  }

  private track(block: Block): void {
    this.current = block;
    if (block.kind === "stream") {
      this.streamName = block.start.name;
      this.storedSize = 0;
      this.checksum.start(this.options.seek ? 0 : block.start.checksumType);
    } else if (block.kind === "data") {
      this.storedSize += block.size;
    } else if (block.kind === "end") {
      this.computedChecksum = this.checksum.digest();
    }
  }

  private check(block: Block): void {
    this.checkSeal(block);
    if (block.kind === "stream") this.chooseSeeking();
    const computed = this.computedChecksum;
    if (block.kind === "end" && computed.length > 0 && !computed.equals(block.checksum)) {
      throw new EstreamError("checksum", "the stored data does not match its checksum");
    }
    if (block.kind === "end" && this.seal.record) this.options.onRecord?.(this.seal.record);
  }

  /** No seal covers an error block, but a writer that seals puts nothing after one except EOF. */
  private async faultOf(block: Block & { kind: "error" }): Promise<EstreamError> {
    const last = !this.seal.sealed || (await this.parser.endsHere());
    const fault = this.seal.errorBlockFault(quote(bytesToText(block.message)), last);
    return this.locate(fault, block.offset) as EstreamError;
  }

  private checkSeal(block: Block): void {
    try {
      this.seal.accept(block, this.storedSize);
    } catch (error) {
      const { onSealFault } = this.options;
      if (!onSealFault || this.seal.refused) throw error;
      this.seal.abandon();
      onSealFault(this.locate(error, block.offset) as EstreamError);
    }
  }

  private chooseSeeking(): void {
    const { seek } = this.options;
    this.seeking = seek === "always" || (seek === "unless-sealed" && !this.seal.wantsData);
    if (this.seeking) this.seal.skippedData();
  }

  private readonly observe = (bytes: Buffer): void => {
    this.options.onPayload?.(bytes, this.current!);
    if (this.current?.kind !== "data") return;
    this.checksum.update(bytes);
    this.seal.data(bytes);
  };

  private giveUp(error: unknown): unknown {
    if (!(error instanceof EstreamError)) return error;
    const { head, position } = this.parser;
    if (error.code === "io") return (this.fatal = error);
    const fault = this.order.sawEof ? trailingBytesError() : error;
    return (this.fatal = reencodingFault(head) ?? (this.locate(fault, position) as EstreamError));
  }
}
