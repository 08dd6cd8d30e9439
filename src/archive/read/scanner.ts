// Reads an archive block by block, and makes every check that needs no key: the order of the blocks,
// the streams' checksums, and the seal. Everything that reads an archive reads it through a Scanner.
import type { KeyObject } from "node:crypto";
import { StreamChecksum } from "../../codec/checksums.js";
import { ENCRYPTED_BATCH_SIZE } from "../../codec/cipher.js";
import { EstreamError, reword } from "../../errors.js";
import { type Block, isKeyBlock, type SealClose } from "../../format/blocks.js";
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
import type { Proof } from "./judge-seal.js";
import { SealCheck, type SealState } from "./seal-check.js";

export interface ScanOptions {
  /** If there are any, the archive must be signed by one of these keys. */
  signers?: KeyObject[];
  /**
   * Skips the streams' data without reading or checking it, as a listing does. With "unless-sealed",
   * data is still read where the seal covers a hash of it.
   */
  seek?: "always" | "unless-sealed";

  /** Called for each block that can be parsed, even if that block then fails a check. */
  onBlock?: (block: Block, payloadSize: number) => void;
  /** Called for each block that has passed its checks, and for an error block that the writer left. */
  onPassed?: (block: Block) => void;
  /** Called with each piece of a block's payload. The bytes are valid only during the call. */
  onPayload?: (bytes: Buffer, of: Block) => void;
  /** Called with each data key once all of its wraps have been read, before `onPassed` sees the next block. */
  onStoredKey?: (key: StoredKey) => Promise<void>;
  /** Called for each stream that has passed its checks, with what a seal would cover of it. */
  onRecord?: (record: StreamRecord) => void;
  /** Hashes the data of every stream, which otherwise happens only where the seal needs it. */
  hashAll?: boolean;

  /** Receives the seal's first fault, which is then not thrown. The scan goes on without checking the seal. */
  onSealFault?: (fault: EstreamError) => void;
}

export class Scanner {
  /** The name to use for the current stream in messages. A caller that reveals a hidden name sets it. */
  streamName: Buffer | undefined;
  /** How many bytes the current stream's data blocks have held so far. */
  storedSize = 0;
  /** The checksum of the stream that ended last. It is empty if that stream has none, or if its data was skipped. */
  computedChecksum = EMPTY;
  /** A fault that leaves no way to find the next block. After any other, scanning can go on. */
  private fatal: EstreamError | undefined;
  private readonly parser: BlockParser;
  private readonly order = new BlockOrder();
  private readonly sealCheck: SealCheck;
  private readonly checksum = new StreamChecksum();
  private readonly scryptWork = new ScryptWork();
  private current: Block | undefined;
  private seeking = false;

  private keyCount = 0;
  /** The latest data key, while further wraps of it may still follow. */
  private growingKey: StoredKey | undefined;
  /** A data key whose wraps have all been read, until a caller takes it. */
  private wholeKey: StoredKey | undefined;

  private readonly source: Source;

  constructor(
    source: Source,
    private readonly options: ScanOptions = {},
  ) {
    this.source = withLastBytes(source);
    this.parser = new BlockParser(new InputWindow(this.source));
    this.sealCheck = new SealCheck(options.signers ?? [], options.hashAll);
  }

  get seal(): SealState {
    return this.sealCheck;
  }

  /** The offset in the archive of the block that was parsed last. */
  get blockOffset(): number {
    return this.parser.position;
  }

  /** The offset in the archive of the next byte to be read. */
  get offset(): number {
    return this.parser.window.offset;
  }

  /** Whether a stream has started and has not yet ended. */
  get inStream(): boolean {
    return this.order.inStream;
  }

  /** Whether a wrap at this point would belong to a key block before it. */
  get followsKey(): boolean {
    return this.order.afterKey;
  }

  /** Whether the scan has met an error block, with which a writer records that it failed. */
  get writerFailed(): boolean {
    return this.order.sawError;
  }

  get sawEof(): boolean {
    return this.order.sawEof;
  }

  /** The fault, if there was one, after which the next block cannot be found. `resume` clears it. */
  get fatalFault(): EstreamError | undefined {
    return this.fatal;
  }

  /** The input itself, for a caller that searches damaged bytes for the next block and then calls `resumeAfterDamage`. */
  get rawInput(): InputWindow {
    return this.parser.window;
  }

  /** How many bytes of the current block's payload are unread. */
  get payloadLeft(): number {
    return this.parser.payloadLeft;
  }

  /** As `payloadLeft`, but 0 unless the current block is a data block. */
  get dataLeft(): number {
    return this.current?.kind === "data" ? this.parser.payloadLeft : 0;
  }

  get canSeek(): boolean {
    return this.source.skip !== undefined;
  }

  /** Returns the next block, or undefined at the end. It first reads past what is left of the current payload. */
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

  /**
   * Reads ahead until all of the current stream is in the parser's buffer, which is called being "in view".
   * Returns the stream's stored size, or undefined if that is more than `limit`.
   */
  bringStreamIntoView(limit: number): ReturnType<BlockParser["bringStreamIntoView"]> {
    return this.parser.bringStreamIntoView(limit);
  }

  /** Scans to the end of a stream that is in view, without waiting for input. It passes the stored bytes to `keep`. */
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

  /** Copies some of the current block's payload into `into`, and returns the number of bytes copied. */
  async readPayload(into: Buffer): Promise<number> {
    try {
      const read = await this.parser.readPayload(into);
      this.observe(into.subarray(0, read));
      return read;
    } catch (error) {
      throw this.giveUp(error);
    }
  }

  /**
   * At a stream's start, returns a function that lets several threads read and decrypt the stream straight
   * from its file. Returns undefined if this thread must see the data, as it must to hash it for the seal.
   */
  decryptingRanges(): RunRanges | undefined {
    if (this.current?.kind !== "stream" || this.seeking || this.options.onPayload) return undefined;
    if (this.sealCheck.wantsData || !this.checksum.canShare) return undefined;
    return this.source.decryptingRanges?.(this.parser.window.inView);
  }

  /**
   * Lets `read` take over some full data blocks of the current stream. It must check their heads, add their data
   * to the checksum state that it is passed, and return how many it read. The scan then goes on after them.
   */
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
    if (this.sealCheck.wantsData) return;
    this.seeking = true;
    this.checksum.start(0);
  }

  /** Goes on at `offset`, which must lie between two streams. The caller has already moved the source there. */
  moveTo(offset: number): void {
    this.parser.window.moveTo(offset);
    this.resume();
  }

  /** As `moveTo`, but by reading on. Returns false if `offset` has been passed, or the archive ends before it. */
  async skipTo(offset: number): Promise<boolean> {
    const { window } = this.parser;
    this.resume();
    while (window.offset < offset) if ((await window.skip(offset - window.offset)) === 0) break;
    return window.offset === offset;
  }

  /** Lets the scan go on wherever `rawInput` stands next. The seal is not checked any more, as it cannot match. */
  resumeAfterDamage(): void {
    this.resume();
    this.sealCheck.abandon();
  }

  /** Forgets the current block and stream, because the input is about to be read at another place. */
  private resume(): void {
    this.parser.reset();
    this.order.resume();
    this.fatal = this.current = this.streamName = undefined;
    this.wholeKey = this.growingKey ?? this.wholeKey;
    this.growingKey = undefined;
  }

  /** Returns the latest data key, once a later block has shown that it has no more wraps. Each key is returned once. */
  takeKey(): StoredKey | undefined {
    const key = this.wholeKey;
    this.wholeKey = undefined;
    return key;
  }

  /** Opens a key, and notes it for the check of the seal. */
  async openKey(stored: StoredKey, keyring: Keyring, mayAsk = true): Promise<Buffer | undefined> {
    const secret = await keyring.open(stored, mayAsk);
    if (secret)
      this.sealCheck.keyOpened({
        index: stored.index,
        secret,
        isPlain: stored.plain !== undefined,
      });
    return secret;
  }

  /** Returns what the seal proves, or throws if it does not hold. Call it once `next` has returned undefined. */
  finish(): Proof {
    const proof = this.sealCheck.finish(this.order.sawError);
    this.sealCheck.requireSame(locatedSeal(this.lastBytes()));
    return proof;
  }

  /** As `finish`, for a reader that has matched this closing block to the index and so need not scan to the end. */
  finishByIndex(closing: SealClose): Proof {
    return this.sealCheck.finishWith(closing);
  }

  /** Returns the bytes around the current block, to show beside a fault. */
  context(): ReturnType<BlockParser["context"]> {
    return this.parser.context();
  }

  /** Returns the last bytes of the input, where an index's locator lies. Call it once `next` has returned undefined. */
  lastBytes(): Buffer {
    return this.source.lastBytes!();
  }

  /** Returns `error` with its place in the archive added, unless it is an I/O error or already has a place. */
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
    if (block.kind === "end" && this.sealCheck.record)
      this.options.onRecord?.(this.sealCheck.record);
  }

  /** No seal covers an error block, but a writer that seals puts nothing after one except EOF. */
  private async faultOf(block: Block & { kind: "error" }): Promise<EstreamError> {
    const last = !this.sealCheck.sealed || (await this.parser.endsHere());
    const fault = this.sealCheck.errorBlockFault(quote(bytesToText(block.message)), last);
    return this.locate(fault, block.offset) as EstreamError;
  }

  private checkSeal(block: Block): void {
    try {
      this.sealCheck.accept(block, this.storedSize);
    } catch (error) {
      const { onSealFault } = this.options;
      if (!onSealFault || this.sealCheck.hasWrongSigner) throw error;
      this.sealCheck.abandon();
      onSealFault(this.locate(error, block.offset) as EstreamError);
    }
  }

  private chooseSeeking(): void {
    const { seek } = this.options;
    this.seeking = seek === "always" || (seek === "unless-sealed" && !this.sealCheck.wantsData);
    if (this.seeking) this.sealCheck.skippedData();
  }

  private readonly observe = (bytes: Buffer): void => {
    this.options.onPayload?.(bytes, this.current!);
    if (this.current?.kind !== "data") return;
    this.checksum.update(bytes);
    this.sealCheck.data(bytes);
  };

  /** Records an error after which the next block cannot be found, and returns it in the form to be thrown. */
  private giveUp(error: unknown): unknown {
    if (!(error instanceof EstreamError)) return error;
    const { head, position } = this.parser;
    if (error.code === "io") return (this.fatal = error);
    const fault = this.order.sawEof ? trailingBytesError() : error;
    return (this.fatal = reencodingFault(head) ?? (this.locate(fault, position) as EstreamError));
  }
}
