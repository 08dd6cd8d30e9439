import { IndexedArchive, type IndexedOptions } from "../archive/index/indexed-archive.js";
import { Cursor } from "../archive/read/cursor.js";
import type { StreamInfo } from "../archive/read/open-stream.js";
import { type ReadOptions, requiredSigners } from "../archive/read/reader.js";
import { plaintextSize } from "../codec/cipher.js";
import { muteErrors } from "../io/caller-streams.js";
import type { Source } from "../io/source.js";
import { hasStrayBytes } from "../text/bytes.js";
import { describeStream, type Metadata, modifiedAt } from "../tree/metadata.js";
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
  /** Null if it is compressed. */
  size: number | null;
  storedSize: number;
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
  /** Missing while it is hidden, and unless asked for. */
  metadata: Metadata | undefined;
  storedSize: number;
}

export function contentSize({ stream, storedSize }: ListedStream): number | null {
  if (stream.start.compressed) return null;
  return stream.key ? plaintextSize(storedSize) : storedSize;
}

export function listEntry(listed: ListedStream): ListEntry {
  const { stream, metadata, storedSize } = listed;
  return {
    name: stream.name,
    ...(hasStrayBytes(stream.name) && { nameHex: stream.start.name.toString("hex") }),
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
    extraHex: stream.start.extra.toString("hex"),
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
    if (!filter.includes(stream)) continue;
    const storedSize = await stream.finish();
    const metadata = wantsMetadata(stream) ? await readMetadata(stream, cursor) : undefined;
    yield { stream, metadata, storedSize };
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
    if (!filter.includes(stream)) continue;
    let metadata: Metadata | undefined;
    try {
      if (wantsMetadata(stream)) metadata = describeStream(stream.name, stream.start.extra);
    } catch (error) {
      throw archive.locate(error, stream);
    }
    yield { stream, metadata, storedSize: entry.record.size };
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
    const wantsMetadata = (stream: StreamInfo): boolean =>
      withMetadata && !(stream.hidden && stream.locked);
    const found = indexed
      ? fromIndex(indexed, filter, wantsMetadata)
      : fromScan(archive.source, reading, filter, wantsMetadata);
    for await (const listed of found) yield describe(listed);
    job.lastCheck();
    filter.finish();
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
