import { EstreamError } from "../errors.js";
import { type Block, isKeyBlock } from "./blocks.js";

export function trailingBytesError(): EstreamError {
  return new EstreamError("malformed", "there is more data after the archive's EOF block", {
    hint: "archives cannot be joined with cat; split the file at that byte",
  });
}

function misplaced(what: string): EstreamError {
  return new EstreamError("malformed", what);
}

/** The one check of block order. */
export class BlockOrder {
  inStream = false;
  sawEof = false;
  /** After an error block, the stream's end, the seal and the EOF block may all be missing. */
  sawError = false;
  afterKey = false;
  private sawKey = false;

  accept(block: Block): void {
    if (this.sawEof && block.kind !== "eof") throw trailingBytesError();
    switch (block.kind) {
      case "header":
      case "skippable":
      case "data-tail":
        return;
      case "data":
        if (!this.inStream) throw misplaced("a data block stands outside any stream");
        return;
      case "recipient":
        // A program that does not know the other kinds may move their blocks, which are then void.
        if (this.afterKey || block.key.kind !== "rsa") return;
        throw misplaced("a further recipient does not follow a key block");
      case "end":
        if (!this.inStream) throw misplaced("an end block stands outside any stream");
        this.inStream = false;
        return;
      case "error":
        this.sawError = true;
        this.afterKey = false;
        return;
    }
    if (this.inStream && !this.sawError) {
      throw misplaced(`a block of type ${block.kind} stands where the stream should go on or end`);
    }
    this.afterKey = isKeyBlock(block);
    this.sawKey ||= this.afterKey;
    this.sawEof = block.kind === "eof";
    this.inStream = block.kind === "stream";
    if (block.kind === "stream" && block.start.nonce && !this.sawKey) {
      throw misplaced("an encrypted stream comes before any key");
    }
  }

  /** After damage the key block may be lost, and a further recipient may stand for it. */
  resume(): void {
    this.inStream = this.sawEof = false;
    this.afterKey = this.sawKey = true;
  }

  /** Call when the input ends between blocks. */
  finish(): void {
    if (this.sawEof || this.sawError) return;
    throw new EstreamError("truncated", "the archive is cut short: it has no EOF block");
  }
}
