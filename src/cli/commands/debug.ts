import { type BlockInfo, inspectSource } from "../../archive/inspect.js";
import type { OpenStream } from "../../archive/open-stream.js";
import type { EstreamError } from "../../errors.js";
import { pacedBy, unlessPrinting, withArchive } from "../../jobs/read-archive.js";
import { jsonLine, printable } from "../../text/escape.js";
import { type CommandSpec, type Context, printLine } from "../command.js";
import { blockLines, stopLines, TABLE_HEAD } from "../display/block-table.js";
import { Access, type AccessOptions } from "../options/reading-keys.js";
import { ARCHIVE, IDENTITIES, JSON_LINES, SIGNER, SKIP_LOCKED } from "../options/shared.js";

interface Options extends AccessOptions {
  json?: boolean;
  all?: boolean;
}

/** Prints a block one step late, so that data blocks can fold and a hidden name can join its block. */
class BlockPrinter {
  private held: BlockInfo | undefined;

  constructor(
    private readonly options: Options,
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

async function run([path]: string[], options: Options, context: Context): Promise<void> {
  const access = await Access.load(options, context);
  const { keyring, signers } = access;
  if (keyring.legacyKeys.length > 0) {
    context.reporter.warn(
      "an older dump has no blocks, and is shown as the archive that it is read as",
    );
  }
  const printer = new BlockPrinter(options, context);
  await withArchive(path, context, unlessPrinting("reading"), async ({ source }) => {
    await inspectSource(pacedBy(context.stdout, source), keyring, {
      signers,
      onBlock: (block) => printer.block(block),
      onStream: (stream) => {
        printer.reveal(stream);
        if (stream.locked && keyring.given) access.noteLocked(stream);
      },
      onFault: (fault) => printer.fault(fault),
      onStop: (fault, bytes) => printer.stop(fault, bytes),
    }).finally(() => printer.flush());
    access.requireUnlocked();
  });
  if (options.json) printLine(context, jsonLine({ ok: true }));
}

export const debug: CommandSpec<Options> = {
  name: "debug",
  summary: "show every block of an archive",
  description:
    "Print each block with its offset, length and fields. It goes on past a fault wherever it can, and otherwise shows the bytes where it stopped. Its exit status is verify's.",
  arguments: [ARCHIVE],
  options: [
    { flags: "--all", help: "show each data block, in place of folding runs of them" },
    JSON_LINES,
    ...IDENTITIES,
    SIGNER,
    SKIP_LOCKED,
  ],
  examples: [
    ["where a dump is damaged", "estream debug dump.enc"],
    ["with the content checked too", "estream debug dump.enc -i support_private.pem --skip-locked"],
  ],
  run,
};
