// Warns when a user types a literal name, such as `app/[id]`, that is read as a glob and so matches
// the wrong files.
import { printable, quote } from "../../text/messages.js";
import { withSlashes } from "./glob-set.js";

/** Returns the globs that match a name or any folder above it. */
export type Matcher = (name: string) => Set<string>;

/**
 * A glob as the user typed it, an escaped form that takes it literally, and the first names seen
 * that show how the two differ.
 */
interface Reading {
  glob: string;
  escaped: string;
  /** The first name that `escaped` matches. */
  named?: string;
  /** The first name that `escaped` matches but `glob` does not. */
  missed?: string;
  /** The first name that `glob` matches but `escaped` does not. */
  extra?: string;
}

/** Quotes a glob so that it can be pasted from a message into a shell. */
export function suggestion(glob: string): string {
  return `'${printable(glob).replaceAll("'", "'\\''")}'`;
}

/** Escapes each "[" in `glob` that is not escaped already, and leaves other wildcards alone. */
export function escapeBrackets(glob: string): string {
  return glob.replace(/\\.|\[/gs, (found) => (found === "[" ? "\\[" : found));
}

/**
 * Detects globs that were probably meant as literal names, such as `app/[id]`. A glob gets a
 * warning only if a file with that literal name exists, and the glob either misses that file or
 * matches other files too.
 */
export class Ambiguities {
  private readonly byGlob = new Map<string, Reading[]>();
  private readonly byEscaped = new Map<string, Reading[]>();
  private readonly matcher: Matcher | undefined;

  /**
   * `asName` turns a name into a glob that matches only that name. `matcherFor` builds a matcher
   * for a list of globs.
   */
  constructor(
    globs: string[],
    asName: (name: string) => string,
    matcherFor: (globs: string[]) => Matcher,
  ) {
    const given = new Set(globs);
    for (const glob of given) {
      const slashed = withSlashes(glob);
      for (const escaped of new Set([asName(slashed), escapeBrackets(slashed)])) {
        // An escaped form is of no use if it changes nothing, if the user gave it too, or if its
        // backslashes would be read as slashes, as most are on Windows.
        if (escaped === slashed || given.has(escaped) || withSlashes(escaped) !== escaped) continue;
        const reading = { glob, escaped };
        this.byGlob.set(glob, [...(this.byGlob.get(glob) ?? []), reading]);
        this.byEscaped.set(escaped, [...(this.byEscaped.get(escaped) ?? []), reading]);
      }
    }
    const all = new Set([...this.byGlob.keys(), ...this.byEscaped.keys()]);
    this.matcher = all.size > 0 ? matcherFor([...all]) : undefined;
  }

  /** Records which of the globs and their escaped forms match `name`. Call this for every name. */
  see(name: string): void {
    if (!this.matcher) return;
    const matching = this.matcher(name);
    for (const text of matching) {
      for (const reading of this.byGlob.get(text) ?? []) {
        if (!matching.has(reading.escaped)) reading.extra ??= name;
      }
      for (const reading of this.byEscaped.get(text) ?? []) {
        reading.named ??= name;
        if (!matching.has(reading.glob)) reading.missed ??= name;
      }
    }
  }

  /**
   * Returns the warning for `glob`, or undefined if it needs none. `what` is the message's term for
   * the glob, such as "the rule".
   */
  warning(glob: string, what: string): string | undefined {
    const reading = this.byGlob.get(glob)?.find(({ named }) => named !== undefined);
    if (!reading) return undefined;
    const { escaped, named, missed, extra } = reading;
    const start = `${what} ${quote(glob)} is read as a glob, so it`;
    const fix = `write ${suggestion(escaped)}`;
    if (missed !== undefined)
      return `${start} does not match ${quote(missed)}; to match that name, ${fix}`;
    if (extra === undefined) return undefined;
    return `${start} matches ${quote(extra)} as well as ${quote(named!)}; to match only the second, ${fix}`;
  }
}
