// The `list` job, which returns the names in an archive without reading the files. It uses the index if
// there is one, and otherwise scans the archive.
import { IndexedArchive, type IndexedOptions } from "../archive/index/indexed-archive.js";
import { Cursor } from "../archive/read/cursor.js";
import type { StreamInfo } from "../archive/read/open-stream.js";
import { type ReadOptions, requiredSigners } from "../archive/read/reader.js";
import { plaintextSize } from "../codec/cipher.js";
import type { StreamMember } from "../format/members.js";
import { type Metadata, modifiedAt } from "../format/metadata.js";
import { muteErrors } from "../io/caller-streams.js";
import type { Source } from "../io/source.js";
import { hasStrayBytes, textToBytes } from "../text/bytes.js";
import { count } from "../text/messages.js";
import { type ArchiveInput, Job, type JobOptions, type VersionOptions } from "./job.js";
import { preferSealFault, type SelectOptions, StreamFilter } from "./select-streams.js";

export interface ListOptions extends ReadOptions, SelectOptions, VersionOptions, JobOptions {}

/** One line of `estream list --json`. */
export interface ListEntry {
  /** The name exactly as stored, which may not be a safe path. For a hidden name, the stream's number. */
  name: string;
  /** The name's bytes, if they are not UTF-8. */
  nameHex?: string;
  /** The type is "unknown" if the name is hidden and no key opens it. */
  type: "file" | "directory" | "symlink" | "unknown";
  /** The file's size. It is null if the file is compressed and its writer did not record the size. */
  size: number | null;
  /** The bytes that the file takes in the archive. In a solid group, its share of the group's bytes. */
  storedSize: number;
  /** For a hard link: the file's first name. */
  linkTo?: string;
  encrypted: boolean;
  compressed: boolean;
  hidden: boolean;
  /** The fingerprints of the keys that can open the file. */
  recipients: string[];
  mode: number | null;
  /** The time of the last change, in ISO 8601. */
  mtime: string | null;
  labels: Record<string, string>;
  extraHex: string;
}

/** One name in a stream, which becomes one line of a listing. */
export interface ListedStream {
  stream: StreamInfo;
  member: StreamMember;
  name: string;
  /** For a hard link, the file's first name. */
  linkTo?: string;
  /** Undefined if the names are hidden, or if the caller did not ask for metadata. */
  metadata: Metadata | undefined;
  /** This name's share of the stream's stored size. A hard link has no share. */
  storedSize: number;
}

/** Returns the size of a listed file, or null if it is compressed and its writer did not record the size. */
export function contentSize({ stream, member, metadata, storedSize }: ListedStream): number | null {
  if (member.size !== undefined) return member.size;
  if (stream.start.compressed) return metadata?.size ?? (metadata?.type === "directory" ? 0 : null);
  return stream.key ? plaintextSize(storedSize) : storedSize;
}

/** Returns one item for each name in a stream. `metadataOf` decides what metadata an item gets. */
export function listNames(
  stream: StreamInfo,
  storedSize: number,
  metadataOf: (member: StreamMember) => Metadata | undefined,
): ListedStream[] {
  const listed: ListedStream[] = [];
  for (const member of stream.members) {
    const { names, size } = member;
    const metadata = stream.namesUnknown ? undefined : metadataOf(member);
    const share =
      size === undefined ? storedSize : Math.round((storedSize * size) / (stream.contentSize || 1));
    listed.push({ stream, member, name: names[0], metadata, storedSize: share });
    for (const name of names.slice(1))
      listed.push({ stream, member, name, linkTo: names[0], metadata, storedSize: 0 });
  }
  return listed;
}

/** Returns a listed name in the form that the library and `list --json` return. */
export function listEntry(listed: ListedStream): ListEntry {
  const { stream, member, name, linkTo, metadata, storedSize } = listed;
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
    extraHex: member.extra.toString("hex"),
  };
}

/** A stream that holds a selected name. */
interface FoundStream {
  stream: StreamInfo;
  storedSize: number;
  /** Throws `error` with the stream's place added, or a fault of the seal that explains the error. */
  fail: (error: unknown) => Promise<never>;
}

async function* fromScan(
  source: Source,
  { keyring, ...options }: IndexedOptions,
  filter: StreamFilter,
): AsyncGenerator<FoundStream, void> {
  // With a key or a signer, the seal can prove the names, which is worth reading the data that it covers.
  // A pipe has to be read anyway, so its seal is checked too, just as it would be from an index.
  const checksSeal = keyring.given || options.signers.length > 0 || !source.skip;
  const seek = checksSeal ? "unless-sealed" : "always";
  const cursor = await Cursor.open(source, keyring, { ...options, seek });
  for (let stream; (stream = await cursor.next());) {
    if (filter.selectNames(stream).length === 0) continue;
    const locate = stream.locate.bind(stream);
    const fail = (error: unknown): Promise<never> => preferSealFault(cursor, locate(error));
    yield { stream, storedSize: await stream.finish(), fail };
  }
}

async function* fromIndex(
  archive: IndexedArchive,
  filter: StreamFilter,
): AsyncGenerator<FoundStream, void> {
  for (const { info: stream, entry } of archive.streams()) {
    const turn = archive.options.control.checkpoint();
    if (turn) await turn;
    if (filter.selectNames(stream).length === 0) continue;
    const fail = (error: unknown): never => {
      throw archive.locate(error, stream);
    };
    yield { stream, storedSize: entry.record.size, fail };
  }
}

/**
 * Yields what `describe` returns for each selected name in an archive. Without `withMetadata` it
 * decodes no metadata that it can avoid, so invalid metadata does not stop the listing.
 */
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
    const found = indexed ? fromIndex(indexed, filter) : fromScan(archive.source, reading, filter);
    for await (const { stream, storedSize, fail } of found) {
      if (stream.namesUnknown) hidden++;
      let names: ListedStream[];
      try {
        names = listNames(stream, storedSize, (member) =>
          withMetadata ? member.metadata : undefined,
        );
      } catch (error) {
        return await fail(error);
      }
      for (const listed of names) if (filter.includes(listed.name)) yield describe(listed);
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

/**
 * Yields each file, folder and link of an archive. The seal has proved the names only once the loop
 * ends without an error.
 */
export function list(
  input: ArchiveInput,
  options: ListOptions = {},
): AsyncGenerator<ListEntry, void> {
  muteErrors(input);
  return listStreams(input, options, true, listEntry);
}
