import type { BlockInfo } from "../../archive/recover/inspect.js";
import type { OpenStream } from "../../archive/read/open-stream.js";
import type { ByteRange } from "../../archive/recover/nested-archives.js";
import type { EstreamError } from "../../errors.js";
import { jsonLine, printable } from "../../text/escape.js";
import { type Context, printLine } from "../command.js";
import { blockLines, rangeLine, stopLines, TABLE_HEAD } from "./block-table.js";

/** Prints a block one step late, so that data blocks can fold and a hidden name can join its block. */
export class BlockPrinter {
  private held: BlockInfo | undefined;

  constructor(
    private readonly options: { json?: boolean; all?: boolean },
    private readonly context: Context,
  ) {}

  block(block: BlockInfo): void {
    const { held } = this;
    if (block.type === "data" && held?.type === "data" && !this.options.all) {
      held.length += block.length;
      held.fields.size = Number(held.fields.size) + Number(block.fields.size);
      held.fields.blocks = Number(held.fields.blocks) + 1;
      return;
    }
    this.flush();
    if (block.type === "header" && !this.options.json) printLine(this.context, TABLE_HEAD);
    if (block.type === "data") block.fields.blocks = 1;
    this.held = block;
  }

  reveal({ hidden, locked, name, start }: OpenStream): void {
    if (!hidden || locked || !this.held) return;
    Object.assign(this.held.fields, { realName: name, realExtraHex: start.extra.toString("hex") });
  }

  fault({ code, message, offset }: EstreamError): void {
    this.flush();
    this.print({ type: "fault", offset: offset ?? null, code, message }, [
      `!! ${printable(message)}`,
    ]);
  }

  stop({ offset }: EstreamError, bytes: Buffer): void {
    this.flush();
    if (offset === undefined) return;
    this.print(
      { type: "stopped", offset, bytesHex: bytes.toString("hex") },
      stopLines(offset, bytes),
    );
  }

  range(type: "gap" | "inner", { start, end }: ByteRange): void {
    this.flush();
    this.print({ type, offset: start, length: end - start }, [rangeLine(type, start, end)]);
  }

  flush(): void {
    if (!this.held) return;
    const { fields, ...frame } = this.held;
    this.print({ ...frame, ...fields }, blockLines(this.held));
    this.held = undefined;
  }

  private print(record: object, lines: string[]): void {
    printLine(this.context, this.options.json ? jsonLine(record) : lines.join("\n"));
  }
}
