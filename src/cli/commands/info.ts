// The `info` command, which describes archives and their recipients without needing a key.
import { recipientName } from "../../archive/read/keyring.js";
import type { FailedArchive } from "../../jobs/each-archive.js";
import { areSeveral } from "../../jobs/find-archives.js";
import { type ArchiveInfo, info, type Share, versionLabel } from "../../jobs/info.js";
import type { VersionOptions } from "../../jobs/job.js";
import { shortenedName } from "../../keys/key-names.js";
import { traitsOf } from "../../keys/kinds/traits.js";
import { STDIN } from "../../store/file/input.js";
import { parseLocation } from "../../store/location.js";
import { count, groupDigits, quote } from "../../text/messages.js";
import {
  type CommandSpec,
  type Context,
  flagsFor,
  jobOptions,
  printLine,
  printResult,
  unlessPrinting,
} from "../command.js";
import { formatSize } from "../display/listing.js";
import { KeyFiles } from "../keys/key-files.js";
import { ARCHIVES, JSON_LINES, MATCH, VERSION_ID } from "../options.js";

/**
 * The most recipients or labels that we list for one archive, so that the description fits on a
 * screen.
 */
const MAX_ROWS = 12;

interface Flags extends VersionOptions {
  notFor?: string[];
  onlyFor?: string[];
  match?: string[];
  json?: boolean;
}

function keyLabel({
  fingerprint,
  kind,
  name,
}: {
  fingerprint: string;
  kind?: string;
  name: string | null;
}): string {
  const known = name && shortenedName(name);
  return [recipientName(fingerprint), traitsOf(fingerprint).hasPublicKey && kind, known]
    .filter(Boolean)
    .join("  ");
}

function shareOf(part: Share, whole: Share): string {
  if (part.streams === whole.streams) return "everything";
  return `${groupDigits(part.streams)} of ${count(whole.streams, "stream")}, ${formatSize(part.storedSize)}`;
}

function capped(rows: string[]): string[] {
  const more = `and ${rows.length - MAX_ROWS + 1} more, which --json shows`;
  return rows.length > MAX_ROWS ? [...rows.slice(0, MAX_ROWS - 1), more] : rows;
}

function screenFor(archive: ArchiveInfo): string {
  const { recipients, readableByAll, signer, contentSize, hiddenNames, goReads, goNote, error } =
    archive;
  const holding = contentSize === null ? "" : `, holding ${formatSize(contentSize)}`;
  const labels = Object.entries(archive.labels).flatMap(([key, values]) =>
    values.map((value) => quote(`${key}=${value}`)),
  );
  const rows: Record<string, string[] | string | false | null> = {
    size: formatSize(archive.size) + holding,
    streams:
      groupDigits(archive.streams) +
      (hiddenNames > 0
        ? `, ${groupDigits(hiddenNames)} with hidden names; each may hold many files`
        : ""),
    recipients:
      recipients.length > 0
        ? capped(recipients.map((one) => `${keyLabel(one)}\n  opens ${shareOf(one, archive)}`))
        : "none",
    "anyone reads": readableByAll.streams > 0 ? shareOf(readableByAll, archive) : "no content",
    seal: (archive.sealed ? "yes" : "none") + (archive.indexed ? ", with an index" : ""),
    signer: signer ? `${keyLabel(signer)}\n  as it claims; verify --signer checks it` : "none",
    labels: capped(labels),
    compression: archive.compression.join(", ") || "none",
    "Go reads it": [goReads === null ? "perhaps" : goReads ? "yes" : "no", goNote]
      .filter(Boolean)
      .join(": "),
    error: error !== null && quote(error),
  };
  const lines = Object.entries(rows).flatMap(([title, texts]) =>
    [texts || []]
      .flat()
      .flatMap((text) => text.split("\n"))
      .map((line, at) => `  ${(at === 0 ? title : "").padEnd(13)}${line}`),
  );
  return [versionLabel(archive), ...lines].join("\n");
}

function lineFor(archive: ArchiveInfo): string {
  const { recipients, readableByAll, size, streams, error } = archive;
  const readers = [
    ...recipients.map(({ fingerprint }) => recipientName(fingerprint)),
    readableByAll.streams > 0 && "anyone",
  ];
  const parts = [
    formatSize(size),
    count(streams, "stream"),
    error !== null && "ends in an error",
    archive.unfinished && "from a killed or running job",
    `for ${readers.filter(Boolean).join(", ") || "nobody"}`,
  ];
  return `${versionLabel(archive)}: ${parts.filter(Boolean).join(", ")}`;
}

async function run(operands: string[], flags: Flags, context: Context): Promise<void> {
  const locations = (context.inputs = operands.length > 0 ? operands.map(parseLocation) : [STDIN]);
  const keyFiles = new KeyFiles(context, undefined);
  const notFor = flags.notFor && (await keyFiles.loadNamed(flags.notFor));
  const onlyFor = flags.onlyFor && (await keyFiles.loadNamed(flags.onlyFor));
  const isProof = notFor !== undefined || onlyFor !== undefined;
  const format = isProof || areSeveral(locations) ? lineFor : screenFor;
  const isSilent = flags.json || (isProof && context.reporter.quiet);
  const archivesFor = new Map<string, number>();
  const onResult = (result: ArchiveInfo | FailedArchive): void => {
    printResult(context, flags.json, result, !isSilent && result.ok && format(result));
    for (const label of result.ok ? result.recipients.map(keyLabel) : [])
      archivesFor.set(label, (archivesFor.get(label) ?? 0) + 1);
  };
  try {
    await info(locations, {
      ...jobOptions(context, unlessPrinting("reading")),
      ...flagsFor("InfoOptions", flags),
      notFor,
      onlyFor,
      onResult,
    });
  } finally {
    const commonestFirst = [...archivesFor].sort(([, one], [, other]) => other - one);
    for (const [label, archives] of isSilent || format === screenFor ? [] : commonestFirst)
      printLine(context, `${count(archives, "archive").padStart(14)} for ${label}`);
  }
}

export const infoCommand: CommandSpec<Flags> = {
  name: "info",
  summary: "say whom archives are for, and what they hold",
  description:
    "Describe an archive or a whole store, with no key. It reads only the index and the key blocks where it can, and checks no content: verify does that.",
  arguments: [ARCHIVES],
  options: [
    {
      flags: "--not-for <file>",
      help: "exit 3 if any archive, or an old version of one, lists this key or fingerprint; repeatable",
      repeatable: true,
    },
    {
      flags: "--only-for <file>",
      help: "exit 3 if any archive, or an old version of one, is for anyone but these keys or fingerprints; repeatable",
      repeatable: true,
    },
    MATCH,
    VERSION_ID,
    JSON_LINES,
  ],
  examples: [
    ["one archive", "estream info dist.estream"],
    ["who can open what", "estream info s3://backups/"],
    ["proof that someone is gone", "estream info store --not-for alice.pub"],
    ["proof that only the team is listed", "estream info store --only-for team.txt"],
  ],
  run,
};
