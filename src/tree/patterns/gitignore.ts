import { GlobSet, withSlashes } from "./glob-set.js";

export type NameTest = (name: string) => boolean;

export interface Rule {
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

/** Matches archive names by gitignore's rules. A folder's name ends in a slash. */
export class Gitignore {
  /** The rules that have matched something. */
  readonly used = new Set<string>();
  private readonly globs = new GlobSet<Rule>();
  private count = 0;

  /** `spellings` gives the globs that a rule stands for. */
  constructor(rules: string[], spellings = (glob: string): string[] => [glob]) {
    for (const text of rules) {
      const rule = withoutTrailingSpaces(withSlashes(text));
      if (rule.startsWith("#")) continue;
      const negated = rule.startsWith("!");
      for (const glob of spellings(rule.slice(negated ? 1 : 0))) this.add(glob, text, negated);
    }
  }

  readonly matches: NameTest = (name) => this.count > 0 && this.ruleFor(name) !== undefined;

  /** The rule that matches a name or, unless `itself`, one of its folders. */
  ruleFor(name: string, itself = false): Rule | undefined {
    const steps = name.split("/").filter((step) => step !== "" && step !== ".");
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
    const steps = glob
      .replace(/^(?:\.\.?\/)+/, "")
      .split("/")
      .filter((step) => step !== "" && step !== ".");
    if (steps.length === 0) return;
    if (steps.at(-1) === "**") steps.push("*");
    const rule = { text, order: this.count++, negated, foldersOnly: glob.endsWith("/") };
    this.globs.add(anchored ? steps : ["**", ...steps], rule);
  }
}
