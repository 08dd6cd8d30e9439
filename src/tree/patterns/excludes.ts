import { hasStrayBytes } from "../../text/bytes.js";
import { quote } from "../../text/escape.js";
import { type Ambiguities, escapeBrackets, suggestion } from "./ambiguities.js";
import { Gitignore, ruleAmbiguities, ruleForName } from "./gitignore.js";
import { withBracesExpanded } from "./glob-set.js";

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
