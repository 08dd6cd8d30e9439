import { EstreamError } from "../../errors.js";
import { quote } from "../../text/escape.js";
import { GlobSet, withBracesExpanded, withSlashes } from "./glob-set.js";
import { escapeWildcards } from "./wildcard.js";

function stepsOf(name: string): string[] {
  const steps = name.split("/").filter((step) => step !== "" && step !== ".");
  return name.startsWith("/") ? ["", ...steps] : steps;
}

/** The PATTERN arguments: each is a name, a folder or a glob. With none, everything is selected. */
export class Selection {
  private readonly globs = new GlobSet<string>();
  private readonly unused: Set<string>;
  /** The patterns that name the top folder. */
  private readonly everything: string[] = [];
  private readonly selectsAll: boolean;

  constructor(patterns: string[]) {
    this.unused = new Set(patterns);
    for (const pattern of this.unused) this.add(pattern);
    this.selectsAll = patterns.length === 0 || this.everything.length > 0;
  }

  includes(name: string): boolean {
    if (this.selectsAll && this.unused.size === 0) return true;
    let selected = this.selectsAll;
    for (const pattern of this.everything) this.unused.delete(pattern);
    const steps = stepsOf(name);
    this.globs.match(steps.length > 0 ? steps : [name], (patterns) => {
      for (const pattern of patterns) this.unused.delete(pattern);
      selected = true;
      return false;
    });
    return selected;
  }

  get unmatched(): string[] {
    return [...this.unused];
  }

  requireMatches(): void {
    if (this.unused.size === 0) return;
    const shown = this.unmatched.slice(0, 20).map(quote).join(" or ");
    throw new EstreamError("usage", `nothing matches ${shown}`, {
      hint: "estream list shows the names, and with -i the hidden ones",
    });
  }

  private add(pattern: string): void {
    const glob = withSlashes(pattern);
    if (/^[./]+$/.test(glob) && !glob.includes("..")) return void this.everything.push(pattern);
    this.globs.add(pattern === "" ? [""] : stepsOf(pattern).map(escapeWildcards), pattern);
    const wild = /[*?[{]/.test(glob);
    if (!wild && glob === pattern) return;
    const anywhere = wild && !/\/[^/]/.test(glob.replace(/^(\.\/+)+/, ""));
    for (const steps of withBracesExpanded(glob).map(stepsOf)) {
      this.globs.add(anywhere ? ["**", ...steps] : steps, pattern);
    }
  }
}
