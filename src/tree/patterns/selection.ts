// Decides which names in an archive the user has selected, through PATTERN arguments or a list of
// names.
import { EstreamError } from "../../errors.js";
import { pathSteps } from "../../system/paths.js";
import { hasStrayBytes } from "../../text/bytes.js";
import { quote } from "../../text/messages.js";
import { Ambiguities, type Matcher } from "./ambiguities.js";
import { composed, escapeWildcards, GlobSet, withBracesExpanded, withSlashes } from "./glob-set.js";

const WILD = /[*?[{]/;
const SHOWN_MISSES = 20;

/**
 * One thing that the user asked for: a PATTERN argument or, if `listed` is true, an entry in a list
 * of names.
 */
interface Request {
  text: string;
  listed: boolean;
  /**
   * The first name that this request matched, kept to notice a later match that differs only in its
   * Unicode form. It is not set if the request is all ASCII.
   */
  form?: string;
}

function stepsOf(name: string): string[] {
  const steps = pathSteps(name);
  if (name.startsWith("/")) return ["", ...steps];
  return steps.length > 0 ? steps : [name];
}

function isNested(path: string): boolean {
  return /\/[^/]/.test(path);
}

function nameGlobs(name: string): string[][] {
  const spellings = process.platform === "win32" ? [name, name.replaceAll("\\", "/")] : [name];
  return spellings.map((spelling) => stepsOf(spelling).map(escapeWildcards));
}

/**
 * Returns the globs that a PATTERN stands for, each split at its slashes. A pattern always matches
 * its own text literally too, and a glob with no folder part matches at any depth.
 */
function patternGlobs(pattern: string): string[][] {
  const glob = withSlashes(pattern);
  if (!WILD.test(glob)) return nameGlobs(pattern);
  // A pattern with no unescaped wildcard, such as ./a or ./a\*, is a plain name, and its leading ./ limits
  // the match to the top folder. A pattern with a wildcard, such as ./a*, matches at any depth even with a
  // leading ./.
  const isName = !WILD.test(glob.replace(/\\./gs, ""));
  const anywhere = !isNested(isName ? glob : glob.replace(/^(\.\/+)+/, ""));
  const globs = withBracesExpanded(glob).map(stepsOf);
  return [
    stepsOf(pattern).map(escapeWildcards),
    ...globs.map((steps) => (anywhere ? ["**", ...steps] : steps)),
  ];
}

function patternForName(name: string): string {
  return WILD.test(name) ? (isNested(name) ? "" : "./") + escapeWildcards(name) : name;
}

function matcherFor(patterns: string[]): Matcher {
  const globs = new GlobSet<string>();
  for (const pattern of patterns) {
    for (const steps of patternGlobs(pattern)) globs.add(steps, pattern);
  }
  return (name) => {
    const found = new Set<string>();
    globs.match(stepsOf(name), (matching) => {
      for (const pattern of matching) found.add(pattern);
      return false;
    });
    return found;
  };
}

/** Returns a hint with the most likely reason why a request matched nothing. */
function hintFor({ text, listed }: Request): string {
  if (hasStrayBytes(text))
    return `${quote(text)} is not UTF-8, so it matches only names with exactly the same bytes`;
  if (text !== text.trim()) return `the white space around ${quote(text)} counts as part of it`;
  if (listed && /[*?]/.test(text)) return "-T takes exact names; give a glob as a PATTERN";
  return "estream list shows the names in the archive; add -i to see hidden names";
}

/**
 * The files that the user has selected. Each PATTERN argument is a name, a folder or a glob, while
 * the entries of a list of names are never globs. If there are no patterns and no names, everything
 * is selected.
 */
export class Selection {
  readonly selectsAll: boolean;
  private readonly globs = new GlobSet<Request>();
  private readonly unused = new Set<Request>();
  /** The requests, such as ".", that name the top folder and so select everything. */
  private readonly everything: Request[] = [];
  /** The text of each request that matched names which differ only in their Unicode form. */
  private readonly twins = new Set<string>();
  private readonly patterns: string[];
  private readonly ambiguities: Ambiguities;

  constructor(patterns: string[], names: string[]) {
    this.patterns = [...new Set(patterns)];
    for (const pattern of this.patterns) this.add({ text: pattern, listed: false });
    for (const name of names) this.add({ text: name, listed: true });
    this.selectsAll = this.unused.size === 0 || this.everything.length > 0;
    this.ambiguities = new Ambiguities(this.patterns, patternForName, matcherFor);
  }

  /** Returns whether `name` is selected, and records which requests matched it. */
  includes(name: string): boolean {
    if (this.selectsAll && this.unused.size === 0) return true;
    let selected = this.selectsAll;
    for (const request of this.everything) this.unused.delete(request);
    this.ambiguities.see(name);
    const steps = stepsOf(name);
    this.globs.match(steps, (requests, depth) => {
      for (const request of requests) {
        this.unused.delete(request);
        if (!/\P{ASCII}/u.test(request.text)) continue;
        const form = steps.slice(0, depth + 1).join("/");
        request.form ??= form;
        if (form !== request.form && composed(form) === composed(request.form))
          this.twins.add(request.text);
      }
      selected = true;
      return false;
    });
    return selected;
  }

  get unmatched(): string[] {
    return Array.from(this.unused, ({ text }) => text);
  }

  warnings(): string[] {
    return [
      ...this.patterns.flatMap((text) => this.ambiguities.warning(text, "the pattern") ?? []),
      ...Array.from(
        this.twins,
        (text) => `${quote(text)} matches names that differ only in their Unicode form`,
      ),
    ];
  }

  /** Throws a "usage" error if any pattern or listed name has matched nothing so far. */
  requireMatches(): void {
    const { size } = this.unused;
    if (size === 0) return;
    const shown = this.unmatched.slice(0, SHOWN_MISSES).map(quote);
    if (size > SHOWN_MISSES) shown.push(`${size - SHOWN_MISSES} more`);
    const [first] = this.unused;
    throw new EstreamError("usage", `nothing matches ${shown.join(" or ")}`, {
      hint: hintFor(first),
    });
  }

  private add(request: Request): void {
    const { text, listed } = request;
    this.unused.add(request);
    const path = withSlashes(text);
    if (/^[./]+$/.test(path) && !path.includes("..")) return void this.everything.push(request);
    for (const steps of listed ? nameGlobs(text) : patternGlobs(text))
      this.globs.add(steps, request);
  }
}
