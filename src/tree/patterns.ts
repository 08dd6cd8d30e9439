import type ignore from "ignore";
import type picomatch from "picomatch";
import { lazyRequire } from "../lazy.js";

const loadIgnore = lazyRequire<typeof ignore>("ignore");
const loadPicomatch = lazyRequire<typeof picomatch>("picomatch");

export type NameTest = (name: string) => boolean;

/** Matches archive names by gitignore's rules. */
export function gitignoreTest(rules: string[]): NameTest {
  if (rules.length === 0) return () => false;
  // Shell completion writes ./build or ../build, which is build in an archive.
  const anchored = rules.map((rule) => rule.replace(/^(!?)(?:\.\.?\/)+/, "$1/"));
  const matcher = loadIgnore()({ ignoreCase: false, allowRelativePaths: true }).add(anchored);
  return (name) => matcher.ignores(name);
}

function bare(name: string): string {
  const trimmed = name.replace(/^(\.\/+)+/, "");
  let end = trimmed.length;
  while (trimmed[end - 1] === "/") end--;
  return trimmed.slice(0, end);
}

function patternTest(pattern: string): NameTest {
  const literal = bare(pattern);
  if (pattern !== "" && (literal === "" || literal === ".")) return () => true;
  const named: NameTest = (name) => name === literal || name.startsWith(`${literal}/`);
  if (!/[*?[{]/.test(literal)) return named;
  const glob = literal.includes("/") ? literal : `**/${literal}`;
  const options = { dot: true, nonegate: true, noextglob: true, windows: false, flags: "s" };
  // Parentheses and bars would be taken as a regular expression's.
  const text = glob.replace(/\\.|[()|]/g, (piece) => (piece.length === 1 ? `\\${piece}` : piece));
  const matches = loadPicomatch()([text, `${text}/**/*`], options);
  return (name) => named(name) || matches(name);
}

/** The PATTERN arguments: each is a name, a folder or a glob. With none, everything is selected. */
export class Selection {
  private readonly patterns: { text: string; test: NameTest; used: boolean }[];

  constructor(patterns: string[]) {
    this.patterns = patterns.map((text) => ({ text, test: patternTest(text), used: false }));
  }

  includes(name: string): boolean {
    if (this.patterns.length === 0) return true;
    const candidate = bare(name);
    const matching = this.patterns.filter(({ test }) => test(candidate));
    for (const pattern of matching) pattern.used = true;
    return matching.length > 0;
  }

  get unmatched(): string[] {
    return this.patterns.filter(({ used }) => !used).map(({ text }) => text);
  }
}
