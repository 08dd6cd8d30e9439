import { printable, quote } from "../../text/messages.js";
import { withSlashes } from "./glob-set.js";

/** Gives the globs that match a name or one of its folders. */
export type Matcher = (name: string) => Set<string>;

/** A glob, its escaped form, and the first names on which the two agreed or differed. */
interface Reading {
  glob: string;
  escaped: string;
  /** A name that `escaped` matches. */
  named?: string;
  /** A name that only `escaped` matches. */
  missed?: string;
  /** A name that only `glob` matches. */
  extra?: string;
}

/** Quotes a glob so that it can be pasted from a message into a shell. */
export function suggestion(glob: string): string {
  return `'${printable(glob).replaceAll("'", "'\\''")}'`;
}

export function escapeBrackets(glob: string): string {
  return glob.replace(/\\.|\[/gs, (found) => (found === "[" ? "\\[" : found));
}

/**
 * Notices a name that was typed where a glob is read, such as `app/[id]`. It warns only if such a
 * name exists and the glob then matches something else.
 */
export class Ambiguities {
  private readonly byGlob = new Map<string, Reading[]>();
  private readonly byEscaped = new Map<string, Reading[]>();
  private readonly matcher: Matcher | undefined;

  /** `asName` gives the glob that stands for just that name. */
  constructor(
    globs: string[],
    asName: (name: string) => string,
    matcherFor: (globs: string[]) => Matcher,
  ) {
    const given = new Set(globs);
    for (const glob of given) {
      const slashed = withSlashes(glob);
      for (const escaped of new Set([asName(slashed), escapeBrackets(slashed)])) {
        // On Windows, most backslashes would be read as slashes.
        if (escaped === slashed || given.has(escaped) || withSlashes(escaped) !== escaped) continue;
        const reading = { glob, escaped };
        this.byGlob.set(glob, [...(this.byGlob.get(glob) ?? []), reading]);
        this.byEscaped.set(escaped, [...(this.byEscaped.get(escaped) ?? []), reading]);
      }
    }
    const all = new Set([...this.byGlob.keys(), ...this.byEscaped.keys()]);
    this.matcher = all.size > 0 ? matcherFor([...all]) : undefined;
  }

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

  /** The warning for a glob, if it needs one. `what` says what the glob is, as in "the rule". */
  warning(glob: string, what: string): string | undefined {
    const reading = this.byGlob.get(glob)?.find(({ named }) => named !== undefined);
    if (!reading) return undefined;
    const { escaped, named, missed, extra } = reading;
    const start = `${what} ${quote(glob)} is read as a glob, so it`;
    const fix = `write ${suggestion(escaped)}`;
    if (missed !== undefined) return `${start} does not match ${quote(missed)}; for that, ${fix}`;
    if (extra === undefined) return undefined;
    return `${start} matches ${quote(extra)} as well as ${quote(named!)}; for the latter alone, ${fix}`;
  }
}
