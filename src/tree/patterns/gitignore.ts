// Matches names against rules in gitignore's syntax, and warns about --exclude rules that seem to
// be mistyped.
import { pathSteps } from "../../system/paths.js";
import { hasStrayBytes } from "../../text/bytes.js";
import { quote } from "../../text/messages.js";
import { Ambiguities, escapeBrackets, suggestion } from "./ambiguities.js";
import { escapeWildcards, GlobSet, withBracesExpanded, withSlashes } from "./glob-set.js";

export type NameTest = (name: string) => boolean;

/** Returns the globs that one rule's glob stands for, such as the expansions of its braces. */
type Spellings = (glob: string) => string[];

interface Rule {
  /** The rule exactly as the user wrote it. */
  text: string;
  /** The rule's position in the list. If several rules match, the last one wins. */
  order: number;
  negated: boolean;
  foldersOnly: boolean;
}

function withoutTrailingSpaces(rule: string): string {
  let end = rule.length;
  while (rule[end - 1] === " " && rule[end - 2] !== "\\") end--;
  return rule.slice(0, end);
}

/** Returns a rule that matches `name` literally, by escaping its special characters. */
function ruleForName(name: string): string {
  return escapeWildcards(name).replace(/^[#!]| $/g, "\\$&");
}

/** Returns a detector for rules that were meant as literal names, but are read as globs. */
export function ruleAmbiguities(rules: string[], spellings?: Spellings): Ambiguities {
  return new Ambiguities(rules, ruleForName, (all) => new Gitignore(all, spellings).allMatching);
}

/**
 * Matches the names in an archive against gitignore rules. The name of a folder must end in a
 * slash.
 */
export class Gitignore {
  /** The text of each rule that has matched a name so far. */
  readonly used = new Set<string>();
  private readonly globs = new GlobSet<Rule>();
  private count = 0;

  constructor(rules: string[], spellings: Spellings = (glob) => [glob]) {
    for (const text of rules) {
      const rule = withoutTrailingSpaces(withSlashes(text));
      if (rule.startsWith("#")) continue;
      const negated = rule.startsWith("!");
      for (const glob of spellings(rule.slice(negated ? 1 : 0))) this.add(glob, text, negated);
    }
  }

  readonly matches: NameTest = (name) => this.count > 0 && this.ruleFor(name) !== undefined;

  /**
   * Returns every rule that matches `name` or a folder above it, even a rule that a later one
   * overrides.
   */
  readonly allMatching = (name: string): Set<string> => {
    const steps = pathSteps(name);
    const found = new Set<string>();
    this.globs.match(steps, (rules, depth) => {
      const isFolder = depth < steps.length - 1 || name.endsWith("/");
      for (const rule of rules) if (isFolder || !rule.foldersOnly) found.add(rule.text);
      return false;
    });
    return found;
  };

  /**
   * Returns the rule that excludes `name` or a folder above it, or undefined if `name` is not
   * excluded. If `itself` is true, rules that match only a folder above it do not count.
   */
  ruleFor(name: string, itself = false): Rule | undefined {
    const steps = pathSteps(name);
    let found: Rule | undefined;
    this.globs.match(steps, (rules, depth) => {
      const last = depth === steps.length - 1;
      if (itself && !last) return false;
      let latest: Rule | undefined;
      for (const rule of rules) {
        if (rule.foldersOnly && last && !name.endsWith("/")) continue;
        this.used.add(rule.text);
        if (!latest || rule.order > latest.order) latest = rule;
      }
      found = latest?.negated ? undefined : latest;
      return found !== undefined;
    });
    return found;
  }

  private add(glob: string, text: string, negated: boolean): void {
    const anchored = /\/[^/]/.test(glob);
    // A leading ./ or ../ is dropped. Shell completion writes ./build or ../build, but the name in
    // the archive is just build.
    const steps = pathSteps(glob.replace(/^(?:\.\.?\/)+/, ""));
    if (steps.length === 0) return;
    if (steps.at(-1) === "**") steps.push("*");
    const rule = { text, order: this.count++, negated, foldersOnly: glob.endsWith("/") };
    this.globs.add(anchored ? steps : ["**", ...steps], rule);
  }
}

/**
 * Returns `text` in lower case on Windows, and unchanged elsewhere. Windows ignores case in paths,
 * so its users may expect rules to ignore it too.
 */
function foldCase(text: string): string {
  return process.platform === "win32" ? text.toLowerCase() : text;
}

/**
 * Returns the globs that a mistyped rule may have been meant as. For example, it removes quotes, a
 * trailing comment or a drive letter, and expands "~".
 */
function likelyMeanings(glob: string): string[] {
  const bare = glob
    .trim()
    .replace(/^(["'])(.*)\1$/, "$2")
    .replace(/\s+#.*/, "")
    .replace(/^~(?=\/)/, () => process.env.HOME ?? "~")
    .replace(/^[A-Za-z]:(?=[\\/])/, "");
  const spellings = new Set([glob, bare, escapeBrackets(bare), bare.replaceAll("\\", "/")]);
  return [...spellings].map(foldCase).flatMap(withBracesExpanded);
}

/**
 * Applies the --exclude rules. A mistyped rule could let a secret into the archive, so a rule that
 * almost matches a file gets a warning.
 */
export class Excludes {
  private readonly strict: Gitignore;
  private readonly loose: Gitignore;
  private readonly ambiguities: Ambiguities;
  /** Maps each rule that almost matched to the first name that it failed to exclude. */
  private readonly missed = new Map<string, string>();

  constructor(private readonly rules: string[]) {
    this.strict = new Gitignore(rules, withBracesExpanded);
    this.loose = new Gitignore(rules, likelyMeanings);
    this.ambiguities = ruleAmbiguities(rules, withBracesExpanded);
  }

  get isEmpty(): boolean {
    return this.rules.length === 0;
  }

  /**
   * Returns whether the rules exclude `name`. `aliases` returns other names by which the user might
   * know the file, such as its path on disk. They are used only to detect rules that almost match.
   */
  has(name: string, aliases: () => string[]): boolean {
    if (this.isEmpty) return false;
    this.ambiguities.see(name);
    if (this.strict.matches(name)) return true;
    for (const alias of new Set([name, ...aliases()])) {
      const rule = this.loose.ruleFor(foldCase(alias), true);
      if (rule && !this.missed.has(rule.text)) this.missed.set(rule.text, name);
    }
    return false;
  }

  /**
   * Returns a warning for each rule that seems mistyped. Call this after all names have been
   * tested.
   */
  warnings(): string[] {
    return this.rules.flatMap((rule) => {
      const ambiguous = this.ambiguities.warning(rule, "the rule");
      if (ambiguous) return ambiguous;
      const name = this.strict.used.has(rule) ? undefined : this.missed.get(rule);
      if (name !== undefined) {
        const working = ruleForName(`/${name.replace(/\/$/, "")}`);
        return `the rule ${quote(rule)} can match nothing here, and did not exclude ${quote(name)}; rules match the names in the archive, so write ${suggestion(working)}`;
      }
      // A rule that is not UTF-8 may come from a file in a legacy code page. It would then fail to
      // exclude the names that it was meant for, so it gets a warning.
      return hasStrayBytes(rule)
        ? `the rule ${quote(rule)} is not UTF-8, so it matches only names with exactly the same bytes`
        : [];
    });
  }
}
