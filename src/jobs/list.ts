import { IndexedArchive, type IndexedOptions } from "../archive/index/indexed-archive.js";
import { Cursor } from "../archive/read/cursor.js";
import type { StreamInfo } from "../archive/read/open-stream.js";
import { type ReadOptions, requiredSigners } from "../archive/read/reader.js";
import { plaintextSize } from "../codec/cipher.js";
import { describeStream, encodeMetadata, type Metadata, modifiedAt } from "../format/metadata.js";
import { muteErrors } from "../io/caller-streams.js";
import type { Source } from "../io/source.js";
import { hasStrayBytes, textToBytes } from "../text/bytes.js";
import { count } from "../text/messages.js";
import { type ArchiveInput, Job, type JobOptions, type VersionOptions } from "./job.js";
import { readMetadata, type SelectOptions, StreamFilter } from "./select-streams.js";

export interface ListOptions extends ReadOptions, SelectOptions, VersionOptions, JobOptions {}

/** One line of `estream list --json`. */
export interface ListEntry {
  /** Whatever the archive says: not a safe path. */
  name: string;
  /** The name's bytes, if they are not UTF-8. */
  nameHex?: string;
  /** "unknown" while the name is hidden. */
  type: "file" | "directory" | "symlink" | "unknown";
  /** Null if it is compressed, and its writer did not record the size. */
  size: number | null;
  /** In a solid archive, its share of its group's. */
  storedSize: number;
  /** For a hard link: the file's first name. */
  linkTo?: string;
  encrypted: boolean;
  compressed: boolean;
  hidden: boolean;
  /** Fingerprints. */
  recipients: string[];
  mode: number | null;
  /** In ISO 8601. */
  mtime: string | null;
  labels: Record<string, string>;
  extraHex: string;
}

export interface ListedStream {
  stream: StreamInfo;
  /** The stream's own, or that of a file in it. */
  name: string;
  linkTo?: string;
  /** Missing while it is hidden, and unless asked for. */
  metadata: Metadata | undefined;
  storedSize: number;
}

export function contentSize({ stream, metadata, storedSize }: ListedStream): number | null {
  if (stream.start.compressed || stream.members)
    return metadata?.size ?? (metadata?.type === "directory" ? 0 : null);
  return stream.key ? plaintextSize(storedSize) : storedSize;
}

/** The files of a solid group. Undefined for any other stream. */
export function listedMembers(stream: StreamInfo, storedSize: number): ListedStream[] | undefined {
  const total = stream.members?.reduce((sum, { metadata }) => sum + metadata.size, 0) || 1;
  return stream.members?.flatMap(({ names, metadata }) =>
    names.map((name, at) => {
      const share = at > 0 ? 0 : Math.round((storedSize * metadata.size) / total);
      return { stream, name, linkTo: at > 0 ? names[0] : undefined, metadata, storedSize: share };
    }),
  );
}

export function listEntry(listed: ListedStream): ListEntry {
  const { stream, name, linkTo, metadata, storedSize } = listed;
  return {
    name,
    ...(hasStrayBytes(name) && { nameHex: textToBytes(name).toString("hex") }),
    ...(linkTo !== undefined && { linkTo }),
    type: metadata?.type ?? "unknown",
    size: contentSize(listed),
    storedSize,
    encrypted: stream.key !== undefined,
    compressed: stream.start.compressed,
    hidden: stream.hidden,
    recipients: [...stream.recipients],
    mode: metadata?.mode ?? null,
    mtime: modifiedAt(metadata)?.toISOString() ?? null,
    labels: metadata?.labels ?? {},
    extraHex: (stream.members ? encodeMetadata(metadata!) : stream.start.extra).toString("hex"),
  };
}

async function* fromScan(
  source: Source,
  { keyring, ...options }: IndexedOptions,
  filter: StreamFilter,
  wantsMetadata: (stream: StreamInfo) => boolean,
): AsyncGenerator<ListedStream, void> {
  // With a key or a signer the seal can vouch for the names, and that is worth reading some data for.
  // A pipe is read anyway, and its names must not differ from those that the archive's index gives.
  const checksSeal = keyring.given || options.signers.length > 0 || !source.skip;
  const seek = checksSeal ? "unless-sealed" : "always";
  const cursor = await Cursor.open(source, keyring, { ...options, seek });
  for (let stream = await cursor.next(); stream; stream = await cursor.next()) {
    if (filter.selects(stream).length === 0) continue;
    const storedSize = await stream.finish();
    const metadata = wantsMetadata(stream) ? await readMetadata(stream, cursor) : undefined;
    yield { stream, name: stream.name, metadata, storedSize };
  }
}

async function* fromIndex(
  archive: IndexedArchive,
  filter: StreamFilter,
  wantsMetadata: (stream: StreamInfo) => boolean,
): AsyncGenerator<ListedStream, void> {
  for (const { info: stream, entry } of archive.streams()) {
    const turn = archive.options.control.checkpoint();
    if (turn) await turn;
    if (filter.selects(stream).length === 0) continue;
    let metadata: Metadata | undefined;
    try {
      if (wantsMetadata(stream)) metadata = describeStream(stream.name, stream.start.extra);
    } catch (error) {
      throw archive.locate(error, stream);
    }
    yield { stream, name: stream.name, metadata, storedSize: entry.record.size };
  }
}

export async function* listStreams<T>(
  input: ArchiveInput,
  options: ListOptions,
  withMetadata: boolean,
  describe: (listed: ListedStream) => T,
): AsyncGenerator<T, void> {
  const job = new Job(options, { type: "ListOptions", input });
  try {
    const keyring = job.keyring(options);
    const signers = requiredSigners(options);
    const filter = await StreamFilter.load(options, job);
    const archive = await job.open(input);
    const reading = { keyring, signers, control: job.control, namesOnly: true };
    const indexed = archive.stored && (await IndexedArchive.open(archive.stored, reading));
    let hidden = 0;
    const wantsMetadata = (stream: StreamInfo): boolean => {
      if (stream.hidden && stream.locked) hidden++;
      return withMetadata && !stream.members && !(stream.hidden && stream.locked);
    };
    const found = indexed
      ? fromIndex(indexed, filter, wantsMetadata)
      : fromScan(archive.source, reading, filter, wantsMetadata);
    for await (const listed of found) {
      const files = listedMembers(listed.stream, listed.storedSize)?.filter(({ name }) =>
        filter.includes(name),
      );
      for (const file of files ?? [listed]) yield describe(file);
    }
    if (hidden > 0 && !withMetadata)
      job.note(
        `the names of ${count(hidden, "stream")} are hidden, and each may hold many files; give a key with -i`,
      );
    job.lastCheck();
    filter.finish();
    job.warnOfUselessKeys();
  } catch (error) {
    throw job.explain(error);
  } finally {
    await job.end();
  }
}

/** Gives each stream of an archive. The names are proved only when the loop ends without an error. */
export function list(
  input: ArchiveInput,
  options: ListOptions = {},
): AsyncGenerator<ListEntry, void> {
  muteErrors(input);
  return listStreams(input, options, true, listEntry);
}
