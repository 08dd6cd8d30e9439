// Splits an archive's bytes into blocks, and checks that the blocks come in a valid order.
import { EstreamError } from "../errors.js";
import { EMPTY } from "../text/bytes.js";
import {
  type Block,
  type BlockContent,
  BlockId,
  isKeyBlock,
  MAJOR_VERSION,
  MAX_BLOCK_LENGTH,
  MAX_BUFFERED_BLOCK,
} from "./blocks.js";
import { decodeBody } from "./decode.js";
import { HEADER } from "./encode.js";
import { binHeadWidth, fieldEnd, integerWidth, readInteger, readLength } from "./fields.js";
import { HEAD_SIZE, notAnArchiveError } from "./identify.js";
import { InputWindow } from "./window.js";

const CONTEXT_BYTES = 32;
/**
 * The size of an end block with a checksum. The head of any data block is shorter, so this many
 * bytes are enough to recognize either block.
 */
const SHORT_END_SIZE = 20;

/**
 * Parses blocks from an `InputWindow`. Bytes are "in view" once the window has buffered them. A
 * data block, or a skippable block of another program, is returned without its payload. The caller
 * must read or skip all of that payload before asking for the next block.
 */
export class BlockParser {
  /** How many bytes of the current block's payload have not been read or skipped yet. */
  payloadLeft = 0;
  /**
   * The offset at which the latest block starts or, if the archive is cut short, at which the input
   * ends.
   */
  position = 0;
  /** How many bytes `nextInView` last needed to have in view. `next` buffers that many. */
  private wanted = 0;
  private tailLength = 0;
  private latest = EMPTY;

  constructor(readonly window: InputWindow) {}

  /** The first bytes of the input. */
  get head(): Buffer {
    return this.window.head;
  }

  /** Returns a few of the bytes at `position`, so that a report can show where parsing stopped. */
  context(): Buffer {
    const { bytes, start, end, offset } = this.window;
    const at = start + this.position - offset;
    const from = at < start ? this.latest : bytes.subarray(at, end);
    return Buffer.from(from.subarray(0, CONTEXT_BYTES));
  }

  /**
   * Returns the next block, or undefined at the end of the input. Throws if the block is invalid or
   * cut short.
   */
  async next(): Promise<Block | undefined> {
    for (;;) {
      const block = this.nextInView();
      if (block || this.window.exhausted) return block;
      await this.window.fill(this.wanted);
    }
  }

  /**
   * Returns the next block without waiting for input, or undefined if too few bytes are buffered.
   */
  nextInView(): Block | undefined {
    const { window } = this;
    this.position = window.offset;
    if (window.offset === 0) return this.header();
    if (this.tailLength > 0) return this.dataTail();
    if (!this.has(1)) return undefined;

    const idWidth = this.integerWidthAt(0, "id");
    if (!this.need(idWidth + 1)) return undefined;
    const id = checkId(readInteger(window.bytes, window.start));
    const headWidth = idWidth + this.integerWidthAt(idWidth, "length");
    if (!this.need(headWidth)) return undefined;
    const length = readInteger(window.bytes, window.start + idWidth);
    const streamed =
      id === BlockId.data || (id < 0 && (id !== BlockId.addition || length > MAX_BUFFERED_BLOCK));
    checkLength(length, streamed);

    if (id === BlockId.data) return this.data(headWidth, length);
    if (streamed) {
      this.payloadLeft = length;
      return this.block({ kind: "skippable" }, id, length, this.take(headWidth), EMPTY);
    }
    if (!this.need(headWidth + length)) return undefined;
    const raw = this.take(headWidth + length);
    const body = raw.subarray(headWidth);
    return this.block(decodeBody(id, body), id, length, raw, body);
  }

  /** Returns whether the next block is an EOF block or the input has ended. It consumes nothing. */
  async endsHere(): Promise<boolean> {
    const { window } = this;
    return !(await window.fill(1)) || window.bytes[window.start] === BlockId.eof;
  }

  /**
   * Buffers the rest of a short stream whose start block has just been parsed, and returns the size
   * of its stored data. Returns undefined unless ordinary data blocks of at most `limit` bytes in
   * all lead straight to an end block. It consumes nothing and reports no damage.
   */
  async bringStreamIntoView(limit: number): Promise<number | undefined> {
    const { window } = this;
    let size = 0;
    for (let at = 0; at <= limit;) {
      const needed = at + SHORT_END_SIZE;
      if (window.available < needed && !(await window.fill(needed))) break;
      const { bytes } = window;
      const id = window.start + at;
      if (bytes[id] === BlockId.end) return bytes[id + 1] <= SHORT_END_SIZE - 2 ? size : undefined;
      const body = fieldEnd(bytes, id + 1, "integer");
      const end = bytes[id] === BlockId.data ? fieldEnd(bytes, body, "bin") : NaN;
      if (!end || end !== body + readInteger(bytes, id + 1)) return undefined;
      size += end - body - binHeadWidth(bytes[body]);
      at = end - window.start;
    }
    return undefined;
  }

  /**
   * Forgets the rest of the current block. Call this before moving the window to another offset.
   */
  reset(): void {
    this.payloadLeft = this.tailLength = 0;
  }

  /**
   * Moves past a data block that other code has already read and checked, and returns the block as
   * `next` would. `raw` is the block's head, and `size` is the length of its payload.
   */
  passData(raw: Buffer, size: number): Block {
    this.latest = raw;
    this.position = this.window.offset;
    this.window.moveTo(this.position + raw.length + size);
    return this.block({ kind: "data", size }, BlockId.data, readInteger(raw, 1), raw, EMPTY);
  }

  /** Copies the next bytes of the payload to `into`, and returns how many it copied. */
  async readPayload(into: Buffer): Promise<number> {
    return this.consumed(await this.window.read(into.subarray(0, this.payloadLeft)));
  }

  /**
   * Skips the rest of the payload, and passes its bytes to `observe`. Without `observe`, it seeks
   * past them if the source can seek.
   */
  async skipPayload(observe?: (bytes: Buffer) => void): Promise<void> {
    while (this.payloadLeft > 0) this.consumed(await this.window.skip(this.payloadLeft, observe));
  }

  /** Does the same as `skipPayload` without waiting. The whole payload must be buffered already. */
  skipPayloadInView(observe?: (bytes: Buffer) => void): void {
    while (this.payloadLeft > 0) this.consumed(this.window.skipInView(this.payloadLeft, observe));
  }

  private header(): Block | undefined {
    const { window } = this;
    if (!this.has(1)) {
      if (!window.exhausted) return undefined;
      throw new EstreamError("truncated", "the input is empty, not an archive");
    }
    if (window.bytes[window.start] !== MAJOR_VERSION) {
      if (!this.has(HEAD_SIZE) && !window.exhausted) return undefined;
      throw notAnArchiveError(window.head);
    }
    if (!this.need(2)) return undefined;
    const raw = this.take(2);
    return this.block({ kind: "header", major: raw[0], minor: raw[1] }, 0, 2, raw, EMPTY);
  }

  private data(headWidth: number, length: number): Block | undefined {
    const { window } = this;
    if (length > 0 && !this.need(headWidth + 1)) return undefined;
    const binWidth = length > 0 ? binHeadWidth(window.bytes[window.start + headWidth]) : 0;
    if (binWidth === 0) throw new EstreamError("malformed", "a data block holds no data field");
    if (!this.need(headWidth + binWidth)) return undefined;
    const size = readLength(window.bytes, window.start + headWidth, binWidth);
    if (binWidth + size > length) {
      throw new EstreamError("malformed", "a data block is shorter than the data that it claims");
    }
    this.payloadLeft = size;
    this.tailLength = length - binWidth - size;
    const raw = this.take(headWidth + binWidth);
    return this.block({ kind: "data", size }, BlockId.data, length, raw, EMPTY);
  }

  private dataTail(): Block {
    this.payloadLeft = this.tailLength;
    this.tailLength = 0;
    return this.block({ kind: "data-tail" }, BlockId.data, this.payloadLeft, EMPTY, EMPTY);
  }

  private block(
    content: BlockContent,
    id: number,
    length: number,
    raw: Buffer,
    body: Buffer,
  ): Block {
    const block = content as Block;
    block.id = id;
    block.offset = this.position;
    block.length = length;
    block.raw = raw;
    block.body = body;
    return block;
  }

  private take(count: number): Buffer {
    return (this.latest = this.window.take(count));
  }

  private integerWidthAt(at: number, name: string): number {
    const width = integerWidth(this.window.bytes[this.window.start + at]);
    if (width === 0) throw new EstreamError("malformed", `a block's ${name} is not an integer`);
    return width;
  }

  private has(count: number): boolean {
    this.wanted = count;
    return this.window.available >= count;
  }

  /** Returns whether `count` bytes are buffered. Throws if the input has ended short of them. */
  private need(count: number): boolean {
    if (this.has(count)) return true;
    if (this.window.exhausted) throw this.cutShort();
    return false;
  }

  private consumed(result: number): number {
    if (result === 0) throw this.cutShort();
    this.payloadLeft -= result;
    return result;
  }

  private cutShort(): EstreamError {
    this.position = this.window.offset + this.window.available;
    return new EstreamError("truncated", "the archive is cut short in the middle of a block");
  }
}

function checkId(id: number): number {
  if (id === 0 || id < -128) throw new EstreamError("malformed", `invalid block id ${id}`);
  if (id > BlockId.compressedEncryptedStream) {
    throw new EstreamError("unsupported", `unknown block id ${id}`, {
      hint: "the archive is damaged, or uses a newer format than this release reads",
    });
  }
  return id;
}

function checkLength(length: number, streamed: boolean): void {
  if (length < 0) throw new EstreamError("malformed", "a block has a negative length");
  if (length > (streamed ? MAX_BLOCK_LENGTH : MAX_BUFFERED_BLOCK)) {
    const limit = streamed ? "4 GiB" : "16 MiB";
    throw new EstreamError(
      "too-large",
      `a block claims ${length} bytes, past the limit of ${limit}`,
    );
  }
}

/**
 * Yields the blocks in `bytes`, which must begin at the start of a block. Throws if a block is
 * invalid or cut short. `offset` is the position of `bytes` in their archive.
 */
export function* blocksIn(bytes: Buffer, offset = HEADER.length): Generator<Block, void> {
  const parser = new BlockParser(InputWindow.over(bytes, offset));
  for (let block; (block = parser.nextInView()); parser.skipPayloadInView()) yield block;
}

export function trailingBytesError(): EstreamError {
  return new EstreamError("malformed", "there is more data after the archive's EOF block", {
    hint: "archives cannot be joined with cat; split the file at that byte",
  });
}

function misplaced(what: string): EstreamError {
  return new EstreamError("malformed", what);
}

/** Checks that an archive's blocks come in an order that the format allows. */
export class BlockOrder {
  inStream = false;
  sawEof = false;
  /**
   * Whether an error block was seen. The writer gave up at that point, so the stream's end block,
   * the seal and the EOF block may all be missing.
   */
  sawError = false;
  afterKey = false;
  private sawKey = false;

  /** Records the next block, or throws a "malformed" error if it is not allowed here. */
  accept(block: Block): void {
    if (this.sawEof && block.kind !== "eof") throw trailingBytesError();
    switch (block.kind) {
      case "header":
      case "skippable":
      case "data-tail":
        return;
      case "data":
        if (!this.inStream) throw misplaced("a data block appears outside any stream");
        return;
      case "recipient":
        // A program that knows only RSA recipients may move the blocks of other kinds away from
        // their key block. Such a block then has no effect, but is not an error.
        if (this.afterKey || block.key.kind !== "rsa") return;
        throw misplaced("a recipient block does not follow a key block");
      case "end":
        if (!this.inStream) throw misplaced("an end block appears outside any stream");
        this.inStream = false;
        return;
      case "error":
        this.sawError = true;
        this.afterKey = false;
        return;
    }
    if (this.inStream && !this.sawError) {
      throw misplaced(`a block of type ${block.kind} appears in the middle of a stream`);
    }
    this.afterKey = isKeyBlock(block);
    this.sawKey ||= this.afterKey;
    this.sawEof = block.kind === "eof";
    this.inStream = block.kind === "stream";
    if (block.kind === "stream" && block.start.nonce && !this.sawKey) {
      throw misplaced("an encrypted stream comes before any key");
    }
  }

  /**
   * Prepares to go on after a damaged part of the archive. A key block may have been lost in that
   * part, so the next blocks are accepted as if a key block had just been seen.
   */
  resume(): void {
    this.inStream = this.sawEof = false;
    this.afterKey = this.sawKey = true;
  }

  /**
   * Call this when the input ends between two blocks. It throws unless an EOF block or an error
   * block was seen.
   */
  finish(): void {
    if (this.sawEof || this.sawError) return;
    throw new EstreamError("truncated", "the archive is cut short: it has no EOF block");
  }
}
