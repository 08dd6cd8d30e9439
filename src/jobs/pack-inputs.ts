import { fstatSync } from "node:fs";
import type { Reporter } from "../cli/display/reporter.js";
import type { GuardedFile } from "../disk/archive-target.js";
import { isStdin, STDIN } from "../disk/input.js";
import { readLists } from "../disk/path-list.js";
import { sameFile, statIfVisible } from "../disk/paths.js";
import { isTerminal } from "../disk/terminal.js";
import { EstreamError } from "../errors.js";
import { quote } from "../text/escape.js";
import { gitignoreTest } from "../tree/patterns.js";
import { idleExcludeWarnings, legacyRuleWarnings } from "../tree/read/missed-excludes.js";
import { type Item, listItems, resolveInput } from "../tree/read/walk.js";
import { safeSteps } from "../tree/write/safe-name.js";

export interface InputOptions {
  directory?: string;
  name?: string;
  filesFrom?: string[];
  null?: boolean;
  exclude?: string[];
  excludeFrom?: string[];
  dereference?: boolean;
}

/** A name that `unpack` will take. */
function streamName(given: string): string {
  try {
    const name = safeSteps(given, "linux").join("/");
    if (name !== "" && !given.endsWith("/")) return name;
  } catch {
    // Reported below, as the wrong call that it is.
  }
  throw new EstreamError(
    "usage",
    `--name takes a relative file name without "..", not ${quote(given)}`,
  );
}

/** Under cron or CI, a forgotten path would otherwise replace a backup by an empty one. */
function whyNotStdin({ directory }: InputOptions): string | undefined {
  if (isTerminal(0)) return "stdin is a terminal";
  if (directory !== undefined) return "-C only says where paths start";
  const isNull = sameFile(statIfVisible("/dev/null"), fstatSync(0, { bigint: true }));
  return isNull ? "stdin is /dev/null" : undefined;
}

/** What a pack was asked to hold. */
export class PackInputs {
  private constructor(
    private readonly paths: string[],
    private readonly options: InputOptions,
  ) {}

  static async load(operands: string[], options: InputOptions): Promise<PackInputs> {
    if (options.name !== undefined) streamName(options.name);
    if (operands.length === 0 && options.filesFrom === undefined) {
      const reason = whyNotStdin(options);
      if (reason === undefined) return new PackInputs([STDIN], options);
      throw new EstreamError(
        "usage",
        `there is nothing to pack: no path was given, and ${reason}`,
        { hint: "name files or folders (. for all of this one), or pipe data in" },
      );
    }
    return new PackInputs(
      [...operands, ...(await readLists(options.filesFrom, options.null))],
      options,
    );
  }

  /** The input, if it is a single file: replacing that by its own archive would be a slip. */
  get guarded(): GuardedFile[] {
    const [first, ...others] = new Set(this.paths);
    if (first === undefined || others.length > 0) return [];
    const id = isStdin(first)
      ? fstatSync(0, { bigint: true })
      : statIfVisible(resolveInput(first, this.options.directory));
    return id ? [{ id, role: "the input" }] : [];
  }

  async list(reporter: Reporter): Promise<Item[]> {
    const { options } = this;
    const listed = await readLists(options.excludeFrom);
    const idle = idleExcludeWarnings(options.exclude ?? [], this.paths);
    for (const warning of [...legacyRuleWarnings(listed), ...idle]) reporter.warn(warning);
    const rules = [...listed, ...(options.exclude ?? [])];
    const items = await listItems(this.paths, {
      base: options.directory,
      dereference: options.dereference ?? false,
      streamName: options.name === undefined ? undefined : streamName(options.name),
      excluded: gitignoreTest(rules),
      warn: (message) => reporter.warn(message),
    });
    if (options.name !== undefined && !items.some(({ type }) => type === "stream")) {
      throw new EstreamError(
        "usage",
        "--name names stdin or a pipe, and neither is among the inputs",
        {
          hint: "add - to the paths to pack stdin too",
        },
      );
    }
    return items;
  }

  nothingToPack(): EstreamError {
    const where = this.paths.length > 0 ? this.paths : (this.options.filesFrom ?? []);
    return new EstreamError(
      "usage",
      `there is nothing to pack in ${where.slice(0, 5).map(quote).join(", ")}`,
    );
  }
}
