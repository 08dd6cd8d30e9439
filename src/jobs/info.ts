// The `info` job, which says whom archives are encrypted for and how much they hold. It needs no key,
// and where there is an index it reads only that and the key blocks. It also checks archives against
// the lists of --not-for and --only-for.
import type { KeyObject } from "node:crypto";
import { IndexedArchive } from "../archive/index/indexed-archive.js";
import { Cursor, forEachStream } from "../archive/read/cursor.js";
import { Keyring, recipientName } from "../archive/read/keyring.js";
import type { OpenStream, StreamInfo } from "../archive/read/open-stream.js";
import { CHECKSUM_NAMES } from "../codec/checksums.js";
import { attempt, EstreamError } from "../errors.js";
import type { WrappedKey } from "../format/blocks.js";
import { findLocator } from "../format/index-blocks.js";
import type { JobControl } from "../io/job-control.js";
import type { Source } from "../io/source.js";
import { NamedKeys, ownersName, ownersNameIn } from "../keys/key-names.js";
import { fingerprint } from "../keys/key.js";
import { isPlaceholder } from "../keys/kinds/key-pairs.js";
import { traitsOf } from "../keys/kinds/traits.js";
import { isKeyless, wrapFingerprint } from "../keys/kinds/wrapper.js";
import type { KeyInputs } from "../keys/select.js";
import { archiveLabel, locationName } from "../store/location.js";
import type { FoundArchive } from "../store/store.js";
import { bytesToText } from "../text/bytes.js";
import { count, printable } from "../text/messages.js";
import { eachArchive, requireNoFailure, type StoreOptions } from "./each-archive.js";
import { areSeveral, locationsOf } from "./find-archives.js";
import { Job, type JobOptions, type VersionOptions } from "./job.js";
import { contentSize, listNames } from "./list.js";

/** The most label values that are reported for one archive. */
const MAX_LABELS = 256;

export interface InfoOptions extends JobOptions, VersionOptions, StoreOptions<ArchiveInfo> {
  /**
   * Keys, fingerprints, or files that list them. The call rejects with the code `listed` if any
   * version of any archive has one of them as a recipient.
   */
  notFor?: KeyInputs;
  /**
   * Takes the same as `notFor`. The call rejects if an archive has any other recipient, or if a part
   * of it needs no key.
   */
  onlyFor?: KeyInputs;
}

/** The size of a part of an archive, such as the part that one recipient can open. */
export interface Share {
  streams: number;
  storedSize: number;
}

interface RecipientInfo extends Share {
  /** The key's fingerprint, or the word "passphrase" or "command" for those kinds of recipient. */
  fingerprint: string;
  kind: string;
  /** The key's name as its owner knows it: an age recipient, an SSH fingerprint, or "MinIO support". */
  name: string | null;
}

/** One line of `estream info --json`. These are the archive's own claims, which only `verify` checks. */
export interface ArchiveInfo extends Share {
  archive: string;
  /** Set for an old version in a bucket. */
  versionId?: string;
  ok: true;
  size: number;
  /** The total size of the files. It is null if a compressed stream does not state its size. */
  contentSize: number | null;
  recipients: RecipientInfo[];
  /** The part that anyone can read, because it is not encrypted or is under a plain key. */
  readableByAll: Share;
  hiddenNames: number;
  sealed: boolean;
  indexed: boolean;
  signer: { fingerprint: string; name: string } | null;
  /** The values that each label has. */
  labels: Record<string, string[]>;
  /** Any of "minlz", "zstd" and "unknown". */
  compression: string[];
  /**
   * Whether MinIO's Go package, madmin-go, can read all of the archive with the first recipient's key.
   * It is null if that cannot be told without a key.
   */
  goReads: boolean | null;
  /** Why madmin-go cannot read the archive, or from which version on it can. */
  goNote: string | null;
  /** The message of the error block, if the archive's writer failed and recorded that. */
  error: string | null;
  /** With `notFor`, the fingerprints of the forbidden keys that are recipients of the archive. */
  listed?: string[];
  /**
   * With `onlyFor`, the fingerprints of the recipients outside that list, and "anyone" if a part needs
   * no key.
   */
  outsiders?: string[];
  /** Set for the temporary file of a killed or running job, which was read as far as it goes. */
  unfinished?: true;
}

/** The lists of keys that each archive's recipients are checked against. */
interface Lists {
  notFor?: NamedKeys;
  onlyFor?: NamedKeys;
}

/** The word in `outsiders` for an archive that has a plain key or unencrypted content. */
const ANYONE = "anyone";

/** Adds up an archive's keys and streams. */
class Census {
  readonly all: Share = { streams: 0, storedSize: 0 };
  readonly readableByAll: Share = { streams: 0, storedSize: 0 };
  readonly recipients = new Map<string, RecipientInfo>();
  readonly listed = new Set<string>();
  readonly outsiders = new Set<string>();
  readonly labels = new Map<string, Set<string>>();
  readonly compression = new Set<string>();
  contentSize: number | null = 0;
  hiddenNames = 0;
  lacksRsa = false;
  hasXxh3 = false;
  hasPlainKey = false;
  private labelCount = 0;
  private readonly judged = new Set<string>();

  constructor(private readonly lists: Lists) {}

  addWrap(wrap: WrappedKey): void {
    if (isPlaceholder(wrap)) return;
    const fingerprint = wrapFingerprint(wrap);
    this.judge(wrap, fingerprint);
    if (this.recipients.has(fingerprint)) return;
    const name = ownersNameIn(wrap) ?? null;
    this.recipients.set(fingerprint, {
      fingerprint,
      kind: wrap.kind,
      name,
      streams: 0,
      storedSize: 0,
    });
  }

  /**
   * Checks a wrap's recipient against the keys of --not-for and --only-for. A list may name a key by its
   * SSH fingerprint, which we compute by reading the wrap's public key as the kind that the wrap states. A
   * forged wrap can state a wrong kind, so each pair of key and kind is checked separately.
   */
  private judge(wrap: WrappedKey, fingerprint: string): void {
    const { notFor, onlyFor } = this.lists;
    const claim = `${fingerprint} ${wrap.kind}`;
    if (this.judged.has(claim)) return;
    this.judged.add(claim);
    if (notFor?.has(wrap)) this.listed.add(fingerprint);
    if (onlyFor && !onlyFor.has(wrap)) this.outsiders.add(fingerprint);
  }

  addStream(stream: StreamInfo, storedSize: number): void {
    const { key, start, hidden } = stream;
    const files = listNames(stream, storedSize, (member) => attempt(() => member.metadata));
    // All members of a stream have the same labels and the same codec.
    const [{ member, metadata }] = files;
    const isOpen = !key || key.stored.plain !== undefined;
    const owners = Array.from(new Set(stream.recipients), (name) => this.recipients.get(name)!);
    for (const share of [this.all, ...owners, ...(isOpen ? [this.readableByAll] : [])]) {
      share.streams += files.length;
      share.storedSize += storedSize;
    }
    for (const size of files.map(contentSize))
      this.contentSize =
        size === null || this.contentSize === null ? null : this.contentSize + size;
    if (hidden) this.hiddenNames += files.length;
    const codec = metadata && member.codec;
    if (start.compressed)
      this.compression.add(["minlz", "zstd"].find((name) => name === codec) ?? "unknown");
    this.lacksRsa ||= !isOpen && !key.stored.wraps.some(({ kind }) => traitsOf(kind).goReads);
    this.hasXxh3 ||= CHECKSUM_NAMES[start.checksumType] === "xxh3";
    for (const [label, value] of Object.entries(metadata?.labels ?? {})) {
      if (this.labels.get(label)?.has(value) || ++this.labelCount > MAX_LABELS) continue;
      this.labels.set(label, (this.labels.get(label) ?? new Set<string>()).add(value));
    }
  }

  get inGo(): Pick<ArchiveInfo, "goReads" | "goNote"> {
    const { compression, lacksRsa, hasXxh3 } = this;
    if (lacksRsa) return { goReads: false, goNote: "it needs an RSA recipient" };
    if (compression.has("zstd")) return { goReads: false, goNote: "it has no zstd" };
    if (compression.has("unknown"))
      return { goReads: null, goNote: "from v4.10.1 on, unless this is zstd" };
    return { goReads: true, goNote: compression.size > 0 || hasXxh3 ? "from v4.10.1 on" : null };
  }
}

type Ending = Pick<ArchiveInfo, "size" | "sealed" | "indexed" | "error"> & {
  signer: KeyObject | undefined;
};

async function countByIndex(archive: IndexedArchive, census: Census): Promise<Ending> {
  for (const { stored } of archive.keys) {
    census.hasPlainKey ||= stored.plain !== undefined;
    for (const wrap of stored.wraps) census.addWrap(wrap);
  }
  for (const { info, entry } of archive.streams()) {
    census.addStream(info, entry.record.size);
    await archive.options.control.checkpoint();
  }
  return {
    size: archive.stored.size,
    sealed: true,
    indexed: true,
    signer: archive.signer,
    error: null,
  };
}

async function countByScan(
  source: Source,
  census: Census,
  control: JobControl,
  mayBeCut = false,
): Promise<Ending> {
  let error: string | null = null;
  const cursor = await Cursor.open(source, new Keyring(), {
    control,
    seek: "always",
    onBlock: (block) => {
      // A wrap that follows no key block counts too, as its owner could still open it by hand.
      if ("key" in block) census.addWrap(block.key);
      if (block.kind === "plain-key") census.hasPlainKey = true;
      if (block.kind === "error") error ??= bytesToText(block.message);
    },
  });
  const { seal } = cursor.scanner;
  const count = (stream: OpenStream): Promise<number> =>
    stream.finish().finally(() => census.addStream(stream, cursor.scanner.storedSize));
  await forEachStream(cursor, count, ({ code }) => code === "writer-error").catch(
    (fault: EstreamError) => {
      // An unfinished file is expected to be cut short. After any other fault, there may be further
      // wraps that we have not seen, so the result would be incomplete.
      if (!mayBeCut || fault.code !== "truncated") throw fault;
    },
  );
  return {
    size: cursor.scanner.offset,
    sealed: seal.sealed,
    indexed: cursor.atEnd && findLocator(cursor.scanner.lastBytes()) !== undefined,
    signer: seal.closing ? seal.signer : undefined,
    error,
  };
}

async function describe(
  { location, versionId, isUnfinished }: FoundArchive,
  lists: Lists,
  job: Job,
): Promise<ArchiveInfo> {
  const { control } = job;
  const { source, stored } = await job.open(location, versionId);
  const census = new Census(lists);
  const reading = { keyring: new Keyring(), signers: [], control, namesOnly: true };
  const indexed = stored && (await IndexedArchive.open(stored, reading));
  const { signer, ...ending } = await (indexed
    ? countByIndex(indexed, census)
    : countByScan(source, census, control, isUnfinished));
  const { all, contentSize, readableByAll, hiddenNames } = census;
  if (census.hasPlainKey || readableByAll.storedSize > 0) census.outsiders.add(ANYONE);
  return {
    archive: locationName(location),
    ...(versionId && { versionId }),
    ok: true,
    ...{
      ...all,
      contentSize,
      recipients: [...census.recipients.values()],
      readableByAll,
      hiddenNames,
      ...ending,
    },

    signer: signer ? { fingerprint: fingerprint(signer), name: ownersName(signer) } : null,
    labels: Object.fromEntries(
      Array.from(census.labels, ([label, values]) => [label, [...values]]),
    ),
    compression: [...census.compression],
    ...census.inGo,
    ...(lists.notFor && { listed: [...census.listed] }),
    ...(lists.onlyFor && { outsiders: [...census.outsiders] }),
    ...(isUnfinished && { unfinished: true }),
  };
}

/** Returns an archive's name for messages, with its version in a bucket if it is an old one. */
export function versionLabel({
  archive,
  versionId,
}: Pick<ArchiveInfo, "archive" | "versionId">): string {
  return archiveLabel(archive) + (versionId ? ` (version ${printable(versionId)})` : "");
}

/** Returns a hint on how to mend the archives that failed the check of --not-for or --only-for. */
function remedy(failing: ArchiveInfo[]): string {
  const current = failing.filter(({ versionId, unfinished }) => !versionId && !unfinished);
  const isOpen = ({ outsiders }: ArchiveInfo): boolean => outsiders?.includes(ANYONE) === true;
  return [
    current.some(({ listed }) => listed?.length) &&
      "estream rekey --in-place --remove KEY takes it out",
    current.some(({ outsiders }) => outsiders?.some((name) => name !== ANYONE)) &&
      "estream rekey --in-place --only-for FILE takes the others out",
    current.some(isOpen) &&
      "rekey -r KEY wraps a plain key, but unencrypted streams must be packed again",
    failing.some(({ versionId }) => versionId) && "delete those old versions",
    failing.some(({ unfinished }) => unfinished) &&
      "delete the .estream-* files that a killed job has left",
  ]
    .filter(Boolean)
    .join("; ");
}

/**
 * Throws if an archive fails the check of --not-for or --only-for. It also warns of access that the
 * check cannot see, such as through a passphrase.
 */
function prove(results: ArchiveInfo[], tally: string, job: Job): void {
  const having = (test: (result: ArchiveInfo) => unknown): ArchiveInfo[] => results.filter(test);
  const open = having(({ readableByAll, outsiders }) => !outsiders && readableByAll.storedSize > 0);
  const keyless = having(({ recipients }) => recipients.some(({ kind }) => isKeyless(kind)));
  if (open.length > 0)
    job.warn(
      `anyone can read some or all of ${count(open.length, "archive")}, such as ${versionLabel(open[0])}`,
    );
  if (keyless.length > 0)
    job.warn(
      `nothing shows who holds the passphrase or wrap command of ${count(keyless.length, "archive")}, such as ${versionLabel(keyless[0])}`,
    );
  const listing = having(({ listed }) => listed?.length);
  for (const result of listing)
    job.warn(`${versionLabel(result)} lists ${result.listed!.map(recipientName).join(", ")}`);
  const straying = having(({ outsiders }) => outsiders?.length);
  for (const result of straying) {
    const others = result.outsiders!.filter((name) => name !== ANYONE).map(recipientName);
    if (others.length > 0)
      job.warn(`${versionLabel(result)} lists ${others.join(", ")}, which --only-for does not`);
    if (result.outsiders!.includes(ANYONE))
      job.warn(
        `${versionLabel(result)} has a plain key or unencrypted content, which anyone can read`,
      );
  }
  const faults = [
    listing.length > 0 && `${listing.length} still for a key of --not-for`,
    straying.length > 0 && `${straying.length} for someone outside --only-for`,
  ].filter(Boolean);
  if (faults.length === 0) return;
  throw new EstreamError("listed", [tally, ...faults].join("; "), {
    hint: remedy([...listing, ...straying]),
  });
}

async function loadLists({ notFor, onlyFor }: InfoOptions): Promise<Lists> {
  return {
    notFor: notFor === undefined ? undefined : await NamedKeys.load(notFor, "notFor"),
    onlyFor: onlyFor === undefined ? undefined : await NamedKeys.load(onlyFor, "onlyFor"),
  };
}

/**
 * Returns whom each archive is encrypted for, and how much it holds. `archives` may name archives,
 * folders, or prefixes in a bucket.
 */
export function info(
  archives: string | URL | readonly (string | URL)[],
  options: InfoOptions = {},
): Promise<ArchiveInfo[]> {
  return Job.run(options, { type: "InfoOptions" }, async (job) => {
    const locations = locationsOf(archives);
    const lists = await loadLists(options);
    const { notFor, onlyFor } = lists;
    const isProof = notFor !== undefined || onlyFor !== undefined;
    const results: ArchiveInfo[] = [];
    const onDone = (result: ArchiveInfo): void => (
      results.push(result),
      options.onResult?.(result)
    );
    if (!isProof && !areSeveral(locations)) {
      onDone(await describe({ location: locations[0], versionId: options.versionId }, lists, job));
      return results;
    }
    const failures = await eachArchive(locations, job, {
      match: options.match,
      versionId: options.versionId,
      warns: isProof,
      isExhaustive: isProof,
      run: (found, part) => describe(found, lists, part),
      onDone,
      onFailure: options.onResult,
    });
    const tally = `${count(results.length + failures.length, "archive")}: ${results.length} read, ${failures.length} failed`;
    if (isProof) prove(results, tally, job);
    requireNoFailure(failures, tally);
    const proved = [
      notFor && `none lists ${[...notFor.unseen].map(recipientName).join(" or ")}`,
      onlyFor && "none is for anyone outside --only-for",
    ];
    job.note([tally, ...proved].filter(Boolean).join("; "));
    return results;
  });
}
