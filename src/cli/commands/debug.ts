// The `debug` command, which prints every block of an archive and continues past damage.
import type { OpenStream } from "../../archive/read/open-stream.js";
import { requiredSigners } from "../../archive/read/reader.js";
import type { ByteRange } from "../../archive/recover/nested-archives.js";
import type { EstreamError } from "../../errors.js";
import { type BlockInfo, inspectSource } from "../../jobs/inspect.js";
import { Job, type VersionOptions } from "../../jobs/job.js";
import { LockedStreams } from "../../jobs/select-streams.js";
import { STDIN } from "../../store/file/input.js";
import { parseLocation } from "../../store/location.js";
import { jsonLine, printable } from "../../text/messages.js";
import {
  type CommandSpec,
  type Context,
  jobOptions,
  printLine,
  unlessPrinting,
} from "../command.js";
import { blockLines, rangeLine, stopLines, TABLE_HEAD } from "../display/block-table.js";
import { type ReadingKeyFlags, readingKeys } from "../keys/key-flags.js";
import {
  ARCHIVE,
  section,
  IDENTITIES,
  JSON_LINES,
  SIGNER,
  SKIP_LOCKED,
  VERSION_ID,
} from "../options.js";

interface Flags extends ReadingKeyFlags, VersionOptions {
  skipLocked?: boolean;
  json?: boolean;
  all?: boolean;
}

async function run([path = STDIN]: string[], flags: Flags, context: Context): Promise<void> {
  const archive = parseLocation(path);
  context.inputs = [archive];
  const keys = await readingKeys(flags, context);
  const printer = new BlockPrinter(flags, context);
  await Job.run(jobOptions(context, unlessPrinting("reading")), {}, async (job) => {
    const keyring = job.keyring(keys);
    const locked = new LockedStreams(keyring, flags.skipLocked);
    const { source } = await job.open(archive, flags.versionId);
    await inspectSource(context.stdout.pacing(source), keyring, {
      signers: requiredSigners(keys),
      onBlock: (block) => printer.block(block),
      onStream: (stream) => {
        printer.reveal(stream);
        if (stream.key?.ofOlderDump)
          job.warn("an older dump has no blocks: it is all one stream's data");
        if (stream.locked && keyring.given) locked.add(stream);
      },
      onFault: (fault) => printer.fault(fault),
      onStop: (fault, bytes) => printer.stop(fault, bytes),
      onGap: (range) => printer.range("gap", range),
      onForeign: (range) => printer.range("inner", range),
    }).finally(() => printer.flush());
    locked.requireNone();
  });
  if (flags.json) printLine(context, jsonLine({ ok: true }));
}

export const debugCommand: CommandSpec<Flags> = {
  name: "debug",
  summary: "show every block of an archive",
  description:
    "Print each block with its offset, length and fields. It goes on past each fault; where the framing is destroyed, it shows the bytes there and searches for the next stream. Its exit status is verify's.",
  arguments: [ARCHIVE],
  options: [
    ...section(
      "Output",
      { flags: "--all", help: "show each data block, in place of folding runs of them" },
      JSON_LINES,
    ),
    ...section("Input", VERSION_ID),
    ...section("Keys", IDENTITIES, SIGNER, SKIP_LOCKED),
  ],
  examples: [
    ["where a dump is damaged", "estream debug dump.enc"],
    ["with the content checked too", "estream debug dump.enc -i support_private.pem --skip-locked"],
  ],
  run,
};

/**
 * Prints each block only when the next one arrives. The delay lets it merge consecutive data blocks
 * into one row, and add a stream's decrypted name to the row of its start block.
 */
class BlockPrinter {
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
    if (block.offset === 0 && block.type !== "data" && !this.options.json)
      printLine(this.context, TABLE_HEAD);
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
