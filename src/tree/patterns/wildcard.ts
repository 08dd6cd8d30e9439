// Matches one path step against a glob. The npm packages use regular expressions, which can backtrack
// for hours on a long name. Here a match costs at most the product of the two lengths.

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
  // On a mismatch, it is enough to let the last star match one more character.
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

/** Returns the literal name if `glob` has no wildcards, and otherwise a function that matches. */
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
