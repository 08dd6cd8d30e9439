import { pathSteps } from "../../system/paths.js";
import { hasStrayBytes } from "../../text/bytes.js";
import { quote } from "../../text/messages.js";
import { Ambiguities, escapeBrackets, suggestion } from "./ambiguities.js";
import { escapeWildcards, GlobSet, withBracesExpanded, withSlashes } from "./glob-set.js";

export type NameTest = (name: string) => boolean;

/** Gives the globs that a rule stands for. */
type Spellings = (glob: string) => string[];

interface Rule {
  /** As it was given. */
  text: string;
  order: number;
  negated: boolean;
  foldersOnly: boolean;
}

function withoutTrailingSpaces(rule: string): string {
  let end = rule.length;
  while (rule[end - 1] === " " && rule[end - 2] !== "\\") end--;
  return rule.slice(0, end);
}

/** Escapes a name into a rule that matches it literally. */
function ruleForName(name: string): string {
  return escapeWildcards(name).replace(/^[#!]| $/g, "\\$&");
}

/** Detects rules that were meant as literal names, but are read as globs. */
export function ruleAmbiguities(rules: string[], spellings?: Spellings): Ambiguities {
  return new Ambiguities(rules, ruleForName, (all) => new Gitignore(all, spellings).allMatching);
}

/** Matches archive names by gitignore's rules. A folder's name ends in a slash. */
export class Gitignore {
  /** The rules that have matched something. */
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

  /** Every rule that matches a name or one of its folders, whichever of them would win. */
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

  /** The rule that excludes a name or a folder above it. With `itself`, the folders are ignored. */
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
    // Shell completion writes ./build or ../build, which is build in an archive.
    const steps = pathSteps(glob.replace(/^(?:\.\.?\/)+/, ""));
    if (steps.length === 0) return;
    if (steps.at(-1) === "**") steps.push("*");
    const rule = { text, order: this.count++, negated, foldersOnly: glob.endsWith("/") };
    this.globs.add(anchored ? steps : ["**", ...steps], rule);
  }
}

/** Windows ignores case in paths, so its users may expect that of rules. */
function folded(text: string): string {
  return process.platform === "win32" ? text.toLowerCase() : text;
}

/** The globs that a mistyped rule may have meant: without quotes or a comment, with ~ expanded. */
function loosely(glob: string): string[] {
  const bare = glob
    .trim()
    .replace(/^(["'])(.*)\1$/, "$2")
    .replace(/\s+#.*/, "")
    .replace(/^~(?=\/)/, () => process.env.HOME ?? "~")
    .replace(/^[A-Za-z]:(?=[\\/])/, "");
  const spellings = new Set([glob, bare, escapeBrackets(bare), bare.replaceAll("\\", "/")]);
  return [...spellings].map(folded).flatMap(withBracesExpanded);
}

/** The --exclude rules. A mistyped one could let a secret be packed, so near misses get a warning. */
export class Excludes {
  private readonly strict: Gitignore;
  private readonly loose: Gitignore;
  private readonly ambiguities: Ambiguities;
  /** For each rule that nearly matched, the first name that it let through. */
  private readonly missed = new Map<string, string>();

  constructor(private readonly rules: string[]) {
    this.strict = new Gitignore(rules, withBracesExpanded);
    this.loose = new Gitignore(rules, loosely);
    this.ambiguities = ruleAmbiguities(rules, withBracesExpanded);
  }

  get isEmpty(): boolean {
    return this.rules.length === 0;
  }

  /** `aliases` gives the other names by which a person might know it, such as its path. */
  has(name: string, aliases: () => string[]): boolean {
    if (this.isEmpty) return false;
    this.ambiguities.see(name);
    if (this.strict.matches(name)) return true;
    for (const alias of new Set([name, ...aliases()])) {
      const rule = this.loose.ruleFor(folded(alias), true);
      if (rule && !this.missed.has(rule.text)) this.missed.set(rule.text, name);
    }
    return false;
  }

  warnings(): string[] {
    return this.rules.flatMap((rule) => {
      const ambiguous = this.ambiguities.warning(rule, "the rule");
      if (ambiguous) return ambiguous;
      const name = this.strict.used.has(rule) ? undefined : this.missed.get(rule);
      if (name !== undefined) {
        const working = ruleForName(`/${name.replace(/\/$/, "")}`);
        return `the rule ${quote(rule)} can match nothing here, and did not exclude ${quote(name)}; rules match the names in the archive, as ${suggestion(working)} would`;
      }
      // A list in a legacy code page would otherwise let through what it means to keep out.
      return hasStrayBytes(rule)
        ? `the rule ${quote(rule)} is not UTF-8, so it matches only those very bytes`
        : [];
    });
  }
}
