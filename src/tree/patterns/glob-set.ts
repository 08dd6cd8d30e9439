// Matches paths against many globs at once. A path is given as its "steps", which are the parts
// between its slashes.
import { expand } from "brace-expansion";
import { EstreamError } from "../../errors.js";
import { quote } from "../../text/messages.js";

const MAX_EXPANSIONS = 10_000;
/**
 * Text longer than this is not normalized. No file system allows such long names, and normalizing a
 * long run of accents takes quadratic time.
 */
const MAX_COMPOSED_LENGTH = 1024;

/**
 * Returns `text` in Unicode's composed form (NFC), in which names are compared. That is needed
 * because macOS may store "ô" as "o" followed by an accent.
 */
export function composed(text: string): string {
  const mayChange = text.length <= MAX_COMPOSED_LENGTH && /[\u0300-\uffff]/.test(text);
  return mayChange ? text.normalize("NFC") : text;
}

class Node<T> {
  // The maps of children are created on first use, because most nodes of a large trie are leaves.
  named: Map<string, Node<T>> | undefined;
  wild: Map<string, { test: (name: string) => boolean; next: Node<T> }> | undefined;
  /** The child for a `**` step, which matches any number of steps. */
  anyDepth: Node<T> | undefined;
  readonly values: T[] = [];

  constructor(readonly repeats = false) {}
}

function enter<T>(node: Node<T> | undefined, nodes: Set<Node<T>>): void {
  for (let next = node; next; next = next.anyDepth) nodes.add(next);
}

/**
 * A set of globs, each with a value, stored as a trie with one level for each step. Literal steps
 * are looked up in a map, so adding many literal names does not slow matching down.
 */
export class GlobSet<T> {
  private readonly root = new Node<T>();

  add(steps: string[], value: T): void {
    let node = this.root;
    for (const step of steps) node = this.child(node, composed(step));
    node.values.push(value);
  }

  /**
   * Matches the first step, then the first two steps, and so on. For each such prefix that any glob
   * matches, it calls `visit` with those globs' values and the index of the prefix's last step. It
   * stops if `visit` returns true.
   */
  match(steps: string[], visit: (values: T[], depth: number) => boolean): void {
    let nodes = new Set<Node<T>>();
    enter(this.root, nodes);
    for (let depth = 0; depth < steps.length && nodes.size > 0; depth++) {
      const step = composed(steps[depth]);
      const reached = new Set<Node<T>>();
      for (const node of nodes) {
        if (node.repeats) enter(node, reached);
        enter(node.named?.get(step), reached);
        if (!node.wild) continue;
        for (const { test, next } of node.wild.values()) if (test(step)) enter(next, reached);
      }
      nodes = reached;
      const values: T[] = [];
      for (const node of nodes) for (const value of node.values) values.push(value);
      if (values.length > 0 && visit(values, depth)) return;
    }
  }

  private child(node: Node<T>, step: string): Node<T> {
    if (step === "**") return (node.anyDepth ??= new Node(true));
    const test = compileWildcard(step);
    if (typeof test === "string") {
      node.named ??= new Map();
      if (!node.named.has(test)) node.named.set(test, new Node());
      return node.named.get(test)!;
    }
    node.wild ??= new Map();
    if (!node.wild.has(step)) node.wild.set(step, { test, next: new Node() });
    return node.wild.get(step)!.next;
  }
}

/**
 * Returns `glob` itself and each glob that a shell would expand its braces to. Throws if there are
 * more than 10,000 expansions.
 */
export function withBracesExpanded(glob: string): string[] {
  if (!glob.includes("{")) return [glob];
  const expanded = expand(glob, { max: MAX_EXPANSIONS + 1 });
  if (expanded.length <= MAX_EXPANSIONS) return [...new Set([glob, ...expanded])];
  throw new EstreamError("usage", `the braces in ${quote(glob)} expand to more than 10,000 names`);
}

/**
 * On Windows, turns the backslashes in `glob` into slashes. It keeps a backslash that escapes "[",
 * "]" or a space, or a "#" or "!" at the start. Elsewhere it returns `glob` unchanged.
 */
export function withSlashes(glob: string): string {
  return process.platform === "win32"
    ? glob.replace(/^\\[#!]|\\[[\] ]?/g, (found) => (found === "\\" ? "/" : found))
    : glob;
}

// The code below matches one step of a path against a glob. We do not use an npm package, because
// those use regular expressions, which can backtrack for hours on a long name. Here the time is at
// most proportional to the glob's length times the name's length.

const STAR = Symbol("*");
type Token = typeof STAR | number | ((code: number) => boolean);

const CLASSES: Record<string, RegExp> = {
  alnum: /[A-Za-z0-9]/,
  alpha: /[A-Za-z]/,
  blank: /[ \t]/,
  cntrl: /\p{Cc}/u,
  digit: /[0-9]/,
  graph: /[!-~]/,
  lower: /[a-z]/,
  print: /[ -~]/,
  punct: /[!-/:-@[-`{-~]/,
  space: /[ \t-\r]/,
  upper: /[A-Z]/,
  xdigit: /[0-9A-Fa-f]/,
};

const TOKEN =
  /\[(?:[!^]|(?![!^]))(?:\]|(?!\]))(?:\[:[a-z]+:\]|\\.|(?!\[:[a-z]+:\])[^\]\\])*\]|\\?./gsu;
const MEMBER = /\[:([a-z]+):\]|\\?(.)(?:-\\?(.))?/gsu;

function codeOf(character: string): number {
  return character.codePointAt(0)!;
}

function bracket(inside: string): Token {
  const negated = /^[!^]/.test(inside);
  const members = Array.from(inside.slice(negated ? 1 : 0).matchAll(MEMBER), (member) => {
    const [, name, from, to = from] = member;
    if (name === undefined) return (code: number) => code >= codeOf(from) && code <= codeOf(to);
    return (code: number) =>
      Object.hasOwn(CLASSES, name) && CLASSES[name].test(String.fromCodePoint(code));
  });
  return (code) => members.some((member) => member(code)) !== negated;
}

function tokenOf(text: string): Token {
  if (text === "*") return STAR;
  if (text === "?") return () => true;
  if (text.length > 2 && text[0] === "[") return bracket(text.slice(1, -1));
  return codeOf(text.length > 1 && text[0] === "\\" ? text.slice(1) : text);
}

function matches(tokens: Token[], name: string): boolean {
  let [token, at] = [0, 0];
  // After a mismatch, only the latest star needs to be retried, with one more character. These are
  // the index of the token after that star, and the position where the star's match ends.
  let [afterStar, starEnd] = [-1, 0];
  while (at < name.length) {
    const current = tokens[token];
    const code = name.codePointAt(at)!;
    if (current === STAR) {
      afterStar = ++token;
      starEnd = at;
    } else if (typeof current === "function" ? current(code) : current === code) {
      token++;
      at += code > 0xffff ? 2 : 1;
    } else if (afterStar >= 0) {
      token = afterStar;
      at = starEnd += name.codePointAt(starEnd)! > 0xffff ? 2 : 1;
    } else {
      return false;
    }
  }
  while (tokens[token] === STAR) token++;
  return token === tokens.length;
}

function textOf(tokens: Token[]): string {
  return tokens.map((code) => String.fromCodePoint(code as number)).join("");
}

/**
 * Compiles the glob for one step. Returns the literal name if `glob` has no wildcards, and
 * otherwise a function that tests a name.
 */
export function compileWildcard(glob: string): string | ((name: string) => boolean) {
  if (!/[*?[\\]/.test(glob)) return glob;
  const tokens = Array.from(glob.match(TOKEN) ?? [], tokenOf);
  const isWild = (token: Token): boolean => typeof token !== "number";
  if (!tokens.some(isWild)) return textOf(tokens);
  const start = textOf(tokens.slice(0, tokens.findIndex(isWild)));
  const end = textOf(tokens.slice(tokens.findLastIndex(isWild) + 1));
  return (name) => name.endsWith(end) && name.startsWith(start) && matches(tokens, name);
}

export function escapeWildcards(name: string): string {
  return name.replace(/[*?[\\{]/g, "\\$&");
}
