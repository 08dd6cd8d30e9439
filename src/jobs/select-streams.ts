import type { Cursor } from "../archive/cursor.js";
import type { OpenStream } from "../archive/open-stream.js";
import { readLists } from "../disk/path-list.js";
import { describeStream, type Metadata } from "../tree/metadata.js";
import { Excludes } from "../tree/patterns/excludes.js";
import { Selection } from "../tree/patterns/selection.js";
import { type Job, listOf } from "./job.js";

type Strings = string | readonly string[];

export interface SelectOptions {
  /** Only these names, folders or globs. One that selects nothing is an error. */
  patterns?: Strings;
  /** Leave out what these gitignore rules match. */
  exclude?: Strings;
  /** Files of such rules. */
  excludeFrom?: Strings;
}

export const SELECT_OPTIONS = { patterns: true, exclude: true, excludeFrom: true } as const;

export async function loadExcludes(options: SelectOptions, job: Job): Promise<Excludes> {
  const listed = await readLists(listOf(options.excludeFrom, "excludeFrom"), job.pace);
  return new Excludes([...listed, ...listOf(options.exclude, "exclude")]);
}

/** Which of an archive's streams were asked for. */
export class StreamFilter {
  private constructor(
    readonly selection: Selection,
    private readonly excludes: Excludes,
    private readonly job: Job,
  ) {}

  static async load(options: SelectOptions, job: Job): Promise<StreamFilter> {
    const selection = new Selection(listOf(options.patterns, "patterns"));
    return new StreamFilter(selection, await loadExcludes(options, job), job);
  }

  includes({ name }: OpenStream): boolean {
    if (!this.selection.includes(name)) return false;
    return !this.excludes.has(name, () => [name.slice(name.indexOf("/") + 1)]);
  }

  /** Call at the archive's end. */
  finish(): void {
    for (const warning of this.excludes.warnings()) this.job.warn(warning);
    this.selection.requireMatches();
  }
}

/** In a sealed archive a bad name or bad metadata may be tampering, which is then what to report. */
export async function preferSealFault(cursor: Cursor, refusal: unknown): Promise<never> {
  while (cursor.scanner.seal.sealed && (await cursor.next()));
  throw refusal;
}

export function readMetadata(stream: OpenStream, cursor: Cursor): Metadata | Promise<never> {
  try {
    return describeStream(stream.name, stream.start.extra);
  } catch (error) {
    return preferSealFault(cursor, stream.locate(error));
  }
}
