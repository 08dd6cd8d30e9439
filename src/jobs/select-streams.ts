// What `list`, `unpack` and `verify` share about choosing from an archive: which names the caller asked
// for, and which streams the caller's keys leave locked.
import { listOf } from "../archive/options.js";
import type { StreamCursor } from "../archive/read/cursor.js";
import { type Keyring, noKeyError } from "../archive/read/keyring.js";
import type { StreamInfo } from "../archive/read/open-stream.js";
import { EstreamError, reword } from "../errors.js";
import type { SelectedMember } from "../format/members.js";
import { ZIP_HINT } from "../keys/key.js";
import { count, quote } from "../text/messages.js";
import { Excludes } from "../tree/patterns/gitignore.js";
import { Selection } from "../tree/patterns/selection.js";
import type { Job } from "./job.js";
import { readLists } from "./path-list.js";

type Strings = string | readonly string[];

export interface SelectOptions {
  /** Select only these names, folders or globs. A pattern that selects nothing is an error. */
  patterns?: Strings;
  /** Files that list further names or folders to select, one on each line. They are never read as globs. */
  filesFrom?: Strings;
  /** The names in `filesFrom` are separated by NUL, and not by line ends. */
  null?: boolean;
  /** Leave out what these gitignore rules match. */
  exclude?: Strings;
  /** Files that hold further rules for `exclude`. */
  excludeFrom?: Strings;
}

export async function loadExcludes(options: SelectOptions, job: Job): Promise<Excludes> {
  const listed = await readLists(listOf(options.excludeFrom, "excludeFrom"), job.control);
  return new Excludes([...listed, ...listOf(options.exclude, "exclude")]);
}

async function loadSelection(options: SelectOptions, job: Job): Promise<Selection> {
  if (options.null && options.filesFrom === undefined) {
    throw new EstreamError("usage", "--null says how to read the list of -T, and none was given");
  }
  const patterns = listOf(options.patterns, "patterns");
  const lists = listOf(options.filesFrom, "filesFrom");
  const names = await readLists(lists, job.control, options.null);
  // An empty list must not stand for the whole archive.
  if (lists.length > 0 && names.length + patterns.length === 0) {
    throw new EstreamError("usage", `there are no names in ${lists.map(quote).join(", ")}`);
  }
  return new Selection(patterns, names);
}

/** Decides which of an archive's names were asked for, by the patterns, name lists and exclude rules. */
export class StreamFilter {
  private constructor(
    readonly selection: Selection,
    private readonly excludes: Excludes,
    private readonly job: Job,
  ) {}

  static async load(options: SelectOptions, job: Job): Promise<StreamFilter> {
    return new StreamFilter(
      await loadSelection(options, job),
      await loadExcludes(options, job),
      job,
    );
  }

  /** Whether the filter leaves nothing out, whatever the archive holds. */
  get selectsEverything(): boolean {
    return this.selection.selectsAll && this.excludes.isEmpty;
  }

  /** Returns the names in a stream that were asked for. */
  selectNames(stream: StreamInfo): string[] {
    return stream.names.filter((name) => this.includes(name));
  }

  /** Returns the members of a stream that were asked for. Throws if the metadata of one is invalid. */
  selectMembers(stream: StreamInfo): SelectedMember[] {
    const selected: SelectedMember[] = [];
    for (const member of stream.members) {
      const { offset, size } = member;
      const names = member.names.filter((name) => this.includes(name));
      if (names.length > 0) selected.push({ names, metadata: member.metadata, offset, size });
    }
    return selected;
  }

  includes(name: string): boolean {
    if (!this.selection.includes(name)) return false;
    return !this.excludes.has(name, () => [name.slice(name.indexOf("/") + 1)]);
  }

  /** Warns of patterns and rules that may not have done what was meant. */
  warn(): void {
    for (const warning of [...this.selection.warnings(), ...this.excludes.warnings()])
      this.job.warn(warning);
  }

  /** Prints the warnings, and throws if a pattern has matched nothing. Call it at the archive's end. */
  finish(): void {
    this.warn();
    this.selection.requireMatches();
  }
}

/**
 * Throws `refusal`, but first reads on to check the seal, if there is one. A bad name or bad metadata
 * may come from tampering, and then the seal's fault is the better error.
 */
export async function preferSealFault(cursor: StreamCursor, refusal: unknown): Promise<never> {
  while (cursor.sealPending && (await cursor.next()));
  throw refusal;
}

const CLUSTER_INFO = "cluster.info";

/** Counts the streams that none of a job's keys opens, and makes the error that reports them. */
export class LockedStreams {
  count = 0;
  private first: Pick<StreamInfo, "name" | "recipients"> | undefined;

  constructor(
    private readonly keyring: Keyring,
    private readonly allowed: boolean | undefined,
  ) {}

  add({ name, recipients }: StreamInfo): void {
    this.count++;
    // In a MinIO support dump, only MinIO can open cluster.info. So the error names another locked
    // stream if there is one.
    if (!this.first || this.first.name === CLUSTER_INFO) this.first = { name, recipients };
  }

  /** Throws `no-key` if any stream was locked, unless that was allowed. `outcome` is added to the message. */
  requireNone(outcome = ""): void {
    if (!this.first || this.allowed) return;
    const { name, recipients } = this.first;
    const error = noKeyError(quote(name), recipients);
    const others = this.count > 1 ? `, nor ${count(this.count - 1, "other stream")}` : "";
    const dumpHint =
      name === CLUSTER_INFO && this.keyring.given
        ? `in a MinIO dump, cluster.info is for MinIO's own key; ${ZIP_HINT}`
        : undefined;
    throw reword(error, error.message + others + outcome, { hint: error.hint ?? dumpHint });
  }
}
