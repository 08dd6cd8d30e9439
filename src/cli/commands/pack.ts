import { Builder, reportFailure } from "../../archive/builder.js";
import { signingKeyFrom } from "../../archive/writer.js";
import { type ArchiveTarget, openArchiveTarget } from "../../disk/archive-target.js";
import { takeTurn } from "../../disk/file-source.js";
import { sameFile, statIfVisible } from "../../disk/paths.js";
import { EstreamError } from "../../errors.js";
import { CHECKSUM_NAMES, type ChecksumName } from "../../format/checksum.js";
import { Protection, type ProtectionOptions } from "../../jobs/key-rules.js";
import { type InputOptions, PackInputs } from "../../jobs/pack-inputs.js";
import { hasStrayBytes, textToBytes } from "../../text/bytes.js";
import { quote } from "../../text/escape.js";
import { encodeMetadata, type Metadata } from "../../tree/metadata.js";
import { strayKeyWarnings } from "../../tree/read/missed-excludes.js";
import { ReadAhead } from "../../tree/read/read-ahead.js";
import type { Item } from "../../tree/read/walk.js";
import type { CommandSpec, Context } from "../command.js";
import { KeyFiles } from "../options/key-files.js";
import { OUTPUT, PASSPHRASE_FILE, PATH_LISTS, RECIPIENT } from "../options/shared.js";

interface Options extends InputOptions, ProtectionOptions {
  output?: string;
  force?: boolean;
  meta?: string[];
  checksum?: ChecksumName;
  compress?: boolean;
  hideNames?: boolean;
  sign?: string;
  seal: boolean;
  passphraseFile?: string;
}

interface Job {
  options: Options;
  context: Context;
  protection: Protection;
  labels: Metadata["labels"];
  target: ArchiveTarget;
  builder: Builder;
}

function parseLabels(assignments: string[] | undefined): Metadata["labels"] {
  const entries = assignments?.map((assignment) => {
    const match = /^([^=]+)=(.*)$/s.exec(assignment);
    // msgpack decoders refuse that one key.
    if (match && match[1] !== "__proto__" && !hasStrayBytes(assignment)) return match.slice(1);
    throw new EstreamError("usage", `--meta takes KEY=VALUE in UTF-8, not ${quote(assignment)}`);
  });
  return entries && (Object.fromEntries(entries) as Record<string, string>);
}

function totalSize(items: Item[]): number | undefined {
  if (items.some(({ type }) => type === "stream")) return undefined;
  const files = items.filter(({ type }) => type === "file");
  return files.reduce((sum, { path }) => sum + Number(statIfVisible(path)?.size ?? 0), 0);
}

/** Returns how many streams were written. */
async function packItems(items: Item[], reader: ReadAhead, job: Job): Promise<number> {
  const { options, protection, target, builder } = job;
  const { reporter } = job.context;
  const checksumType = CHECKSUM_NAMES.indexOf(options.checksum ?? "xxh64");
  let written = 0;
  let metOutput = false;
  let usedKey = false;
  for (let index = 0; index < items.length; index++) {
    const item = items[index];
    const { metadata, content, compressed, stats, handle } = await reader.open(index);
    try {
      if (stats && target.ids.some((own) => sameFile(own, stats))) {
        if (!metOutput)
          reporter.warn(`left out ${quote(options.output ?? item.path)}: it is the output`);
        metOutput = true;
        continue;
      }
      reporter.working(item.name);
      const key = protection.keyFor(item.name);
      if (key) builder.useKey(key);
      const encrypt = key !== undefined;
      usedKey ||= encrypt;
      const hideName = options.hideNames === true && encrypt;
      // Every stream has the same labels, so one in the clear would give them all away.
      const extra = encodeMetadata(
        metadata,
        options.hideNames && !hideName ? undefined : job.labels,
      );
      // Whether a stream is compressed shows, so that must not tell a hidden one's type.
      const compressible = metadata.type === "file" || hideName;
      const compress = compressed ? "already" : options.compress === true && compressible;
      const name = textToBytes(item.name);
      await builder.addStream({ name, extra, checksumType, encrypt, hideName, compress }, content);
      written++;
    } finally {
      handle?.close();
    }
    if (item.type !== "file") await takeTurn();
  }
  // Even with every stream in the clear, a key lets its holder check the seal.
  if (!usedKey && protection.defaultKey) builder.useKey(protection.defaultKey);
  return written;
}

async function run(operands: string[], options: Options, context: Context): Promise<void> {
  const { reporter } = context;
  const labels = parseLabels(options.meta);
  const keyFiles = new KeyFiles(context, options.passphraseFile);
  const protection = await Protection.load(options, keyFiles);
  const signingKey = signingKeyFrom(
    options.sign === undefined ? undefined : await keyFiles.load([options.sign], "sign"),
  );
  const inputs = await PackInputs.load(operands, options);
  for (const warning of strayKeyWarnings(operands, options.recipient ?? [])) reporter.warn(warning);
  if (options.hideNames && options.clear) {
    reporter.warn("streams that match --clear keep their names in the clear, and get no labels");
  }

  const guarded = [...context.guarded, ...inputs.guarded];
  const target = await openArchiveTarget(options.output, { force: options.force, guarded });
  try {
    const builder = new Builder(target.output, { seal: options.seal, signingKey });
    const items = await inputs.list(reporter);
    reporter.progress.start("packing", reporter.progress.enabled ? totalSize(items) : undefined);
    const { dereference = false, compress = false } = options;
    const avoid = target.ids.map(({ dev, ino }) => ({ dev, ino }));
    const reader = new ReadAhead(items, { dereference, compress, avoid }, reporter.progress);
    const job = { options, context, protection, labels, target, builder };
    const written = await packItems(items, reader, job).finally(() => reader.close());
    if (written === 0) throw inputs.nothingToPack();
    await builder.finish();
  } catch (error) {
    await reportFailure(target.output, "pack", error);
    target.discard();
    throw error;
  }
  await target.commit((message) => reporter.warn(message));
  for (const rule of protection.unusedRules) reporter.warn(`${rule} matched nothing`);
}

export const pack: CommandSpec<Options> = {
  name: "pack",
  summary: "put files, folders or stdin into an archive",
  description:
    "Pack files, folders and pipes into one encrypted, sealed archive. Names, sizes, modes and times can be read without a key, unless --hide-names is given. GLOBs follow gitignore's rules.",
  arguments: [{ syntax: "[path...]", help: "what to pack; stdin if missing or -" }],
  options: [
    RECIPIENT,
    {
      flags: "--plain-key",
      help: "encrypt, but store the key in the clear for a later rekey",
      conflicts: ["recipient", "encrypt"],
    },
    { flags: "--no-encrypt", help: "store readable data", conflicts: ["recipient", "hideNames"] },
    ...OUTPUT,
    { flags: "-C, --directory <dir>", help: "find the paths in this folder" },
    { flags: "--name <name>", help: "the name for stdin or a pipe; default stdin" },
    ...PATH_LISTS,
    { flags: "--exclude <glob>", help: "leave out what matches; repeatable", repeatable: true },
    { flags: "--exclude-from <file>", help: "read such globs, one a line", repeatable: true },
    { flags: "-L, --dereference", help: "store what symlinks point to" },
    {
      flags: "--recipient-for <glob=file>",
      help: "encrypt what matches for this key instead; repeatable",
      repeatable: true,
    },
    { flags: "--clear <glob>", help: "do not encrypt what matches; repeatable", repeatable: true },
    { flags: "--meta <key=value>", help: "a label for every stream; repeatable", repeatable: true },
    {
      flags: "--checksum <type>",
      help: "each stream's checksum; default xxh64",
      choices: CHECKSUM_NAMES,
    },
    { flags: "-z, --compress", help: "compress with MinLZ, which Go reads from July 2026 on" },
    { flags: "--hide-names", help: "encrypt names, modes, times and labels too" },
    {
      flags: "--sign <file>",
      help: "sign with this Ed25519 or RSA private key",
      conflicts: ["seal"],
    },
    { flags: "--no-seal", help: "write the bare format, with names and order unprotected" },
    PASSPHRASE_FILE,
  ],
  examples: [
    ["a folder", "estream pack dist -r backup.key.pub -o dist.estream"],
    [
      "a pipeline, compressed",
      "pg_dump shop | estream pack -z --name shop.sql -r backup.key.pub > shop.estream",
    ],
    [
      "a signed bundle for two people",
      "estream pack out -r ops.pub -r qa.pub --sign ci.key -o out.estream",
    ],
  ],
  run,
};
