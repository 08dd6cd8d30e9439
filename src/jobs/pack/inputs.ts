// Gathers and checks what a pack should hold: paths, lists of paths, commands and excludes.
import { fstatSync } from "node:fs";
import { sep } from "node:path";
import { checkOptionNames, listOf, pairsOf } from "../../archive/options.js";
import { EstreamError } from "../../errors.js";
import { isStdin } from "../../store/file/input.js";
import type { GuardedFile } from "../../store/store.js";
import { type FileId, statIfVisible } from "../../system/paths.js";
import { hasUncheckedPipeline } from "../../system/shell-command.js";
import { quote } from "../../text/messages.js";
import {
  type GivenPath,
  type Item,
  listItems,
  resolveInput,
  type WalkOptions,
} from "../../tree/read/walk.js";
import { safeSteps } from "../../tree/write/safe-name.js";
import type { Job } from "../job.js";
import { readLists } from "../path-list.js";
import { loadExcludes, type SelectOptions } from "../select-streams.js";

/** Paths that are relative to one folder. On the command line, each -C starts such a set of paths. */
export interface PathGroup extends Pick<InputOptions, "directory" | "filesFrom"> {
  paths?: string | readonly string[];
}

export type PackPaths = string | readonly (string | PathGroup)[];

export interface InputOptions extends Pick<SelectOptions, "exclude" | "excludeFrom"> {
  /** The folder that the paths start from. */
  directory?: string;
  /** The name under which to store stdin or a pipe. */
  name?: string;
  /** Files that list further paths, one on each line. With `null`, NUL bytes separate the paths. */
  filesFrom?: string | readonly string[];
  null?: boolean;
  /** Store what symlinks point to. */
  dereference?: boolean;
  /** False to pack a folder without its contents. */
  recursion?: boolean;
  /** Shell commands whose output to store, by the names to store it under. */
  command?: Record<string, string> | ReadonlyMap<string, string>;
}

/** Returns `given` as a stream's name. Throws a usage error if `unpack` would refuse that name. */
function streamName(given: string, option: string): string {
  try {
    const slashed = given.replaceAll(sep, "/");
    const name = safeSteps(slashed, "linux").join("/");
    if (name !== "" && !slashed.endsWith("/")) return name;
  } catch {
    // Reported below as a usage error.
  }
  const message = `${option} takes a relative file name without "..", not ${quote(String(given))}`;
  throw new EstreamError("usage", message);
}

/** The inputs that a pack was given, checked but not yet walked. */
export class PackInputs {
  private constructor(
    private readonly paths: GivenPath[],
    private readonly walk: Omit<WalkOptions, "own">,
    private readonly lists: string[],
  ) {}

  static async load(given: PackPaths, options: InputOptions, job: Job): Promise<PackInputs> {
    const commands = pairsOf(options.command, "command").map(
      ([name, command]): [string, string] => {
        if (typeof command === "string" && command.trim() !== "")
          return [streamName(name, "--command"), command];
        throw new EstreamError("usage", `there is no command for ${quote(name)}`);
      },
    );
    const walk = {
      dereference: options.dereference ?? false,
      recursion: options.recursion ?? true,
      streamName: options.name === undefined ? undefined : streamName(options.name, "--name"),
      commands,
      excludes: await loadExcludes(options, job),
    };
    const [paths, lists]: [GivenPath[], string[]] = [[], []];
    for (const entry of [given, { filesFrom: options.filesFrom }].flat()) {
      const group: PathGroup =
        entry?.constructor === Object ? (entry as PathGroup) : { paths: entry as string };
      checkOptionNames(group, "PathGroup");
      const own = listOf(group.filesFrom, "filesFrom");
      const listed = await readLists(own, job.control, options.null);
      for (const path of listOf(group.paths, "the paths").concat(listed))
        paths.push([path, resolveInput(path, group.directory ?? options.directory)]);
      lists.push(...own);
    }
    return new PackInputs(paths, walk, lists);
  }

  /** Lists the input if there is only one path, so that the output cannot overwrite it by mistake. */
  get guarded(): GuardedFile[] {
    const first = this.paths.at(0)?.[1];
    if (first === undefined || this.paths.some(([, path]) => path !== first)) return [];
    const id = isStdin(first) ? fstatSync(0, { bigint: true }) : statIfVisible(first);
    return id ? [{ id, role: "the input" }] : [];
  }

  /** Walks the inputs, and returns every item in order of name. `own` identifies the output's files. */
  async list(own: FileId[], job: Job): Promise<Item[]> {
    const { walk } = this;
    const items = await listItems(this.paths, { ...walk, own }, job);
    for (const warning of walk.excludes.warnings()) job.warn(warning);
    for (const [name, command] of walk.commands) {
      if (!hasUncheckedPipeline(command)) continue;
      job.warn(
        `the command for ${quote(name)} has a pipeline, where only a failure of the last program is noticed; compress with --zstd or -z instead, or run it as bash -o pipefail -c '...'`,
      );
    }
    if (walk.streamName !== undefined && !items.some(({ type }) => type === "stream")) {
      const message = "--name names stdin or a pipe, and neither is among the inputs";
      throw new EstreamError("usage", message, { hint: "add - to the paths to pack stdin too" });
    }
    return items;
  }

  /** Returns the error for a pack that found no item at all. */
  nothingToPack(): EstreamError {
    const where = (this.paths.length > 0 ? this.paths.map(([given]) => given) : this.lists)
      .slice(0, 5)
      .map(quote);
    const place = where.length > 0 ? ` in ${where.join(", ")}` : "";
    return new EstreamError("usage", `there is nothing to pack${place}`);
  }
}
