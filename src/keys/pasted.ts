// Repairs one pasted value: a key file that was put on one line, in quotes or in a URL.
import { attempt } from "../errors.js";
import { AUTHORITY, OPTION_NAME, QUOTED_OPTION, SSH_TYPE } from "./ssh.js";

/** Any `#` but that of an XML entity. */
export const COMMENT_MARK = /#(?!(?<=&#)x?[\da-f]+;)/i;
/** An apostrophe or an inch mark opens nothing. */
export const QUOTED = /(?<![\w\\])(?:"(?:[^"\\\n]|\\[^\n])*"|'[^'\n]*')/;

const ESCAPE =
  /\\{1,8}(?:u([\da-fA-F]{4})|[nrt])|%([\da-fA-F]{2})|&#[xX]?(?:[adAD]|10|13);|[\u200b-\u200d\u2060\ufeff]/g;
const ESCAPED_LINE_END = /(?:\r|\\{1,8}(?:[nr]|u000[ad])|%0[ad]|&#x?(?:a|d|10|13);){1,16}/i;
const ENDS_ESCAPED = new RegExp(`${ESCAPED_LINE_END.source}$`, "i");
const ESCAPED_COMMENT = new RegExp(`${ESCAPED_LINE_END.source}#`, "i");
const ONE_LINE_KEY = new RegExp(`${SSH_TYPE.source}|age1\\w{20}|AGE-SECRET-KEY-`);
const PEM_BEGIN = /-{4,5} ?BEGIN\s/;
export const KEY_START = new RegExp(`${ONE_LINE_KEY.source}|${PEM_BEGIN.source}|"kty"`);
/** A host, a label or a list's dash, which may stand before a key. */
const FIELD = /[^\s\\"'#]{1,255}[ \t]*["']?/;
const HOST_OR_DASH = /(?:-|[\w[*-]{0,63}[.,|][^\s\\"'#]{1,255})[ \t]+["']?/;
const QUOTES = new RegExp(`${QUOTED_OPTION.source}|${QUOTED.source}`, "gi");

/** An escaped line end counts only before what can start a line, unlike the one in `CORP\nick`. */
function lostLineEnds(beforeKey: string): RegExp {
  const lineStart = `$|[#@{]|[\\w+/]{40}|${OPTION_NAME.source}|${beforeKey}(?:${KEY_START.source})`;
  return new RegExp(
    `(${QUOTES.source})|${ESCAPED_LINE_END.source}(?=[ \\t]*(?:${lineStart}))`,
    "gi",
  );
}

/** Comments that ran into the key below them: age-keygen's, or the title of a PEM block. */
const TITLE = new RegExp(
  "#[^]{0,200}? public key: *age1[a-z0-9]{58,1955}[ \\t]*(?=AGE-SECRET-KEY-)|" +
    `^#(?:(?!${PEM_BEGIN.source})[^]){0,999}(?=${PEM_BEGIN.source})(?<!#[ \\t]*)|` +
    `#[ \\t]*[^#\\s-][^#]{0,999}?(?=${PEM_BEGIN.source})`,
  "g",
);

/** Undoes what JSON, shells, URLs and word processors do to a pasted key. */
export function unescapeKeyText(text: string): string {
  // In one pass, so that what comes out is read for comments before it is unescaped again.
  return text.replace(ESCAPE, (escape, unit?: string, byte?: string) => {
    const hex = unit ?? byte;
    if (hex) return String.fromCharCode(parseInt(hex, 16));
    if (escape.length === 1) return "";
    return escape.endsWith("t") ? "\t" : "\n";
  });
}

/** Such text hides its spaces and comments, so it must be decoded before it is read. */
export function isUrlEncoded(text: string): boolean {
  return /%[\da-f]{2}/i.test(text) && !/[\s#"]/.test(text.trim());
}

/** JSON gives back exactly the file that went in, with the backslashes in its comments. */
export function unquote(quoted: string): string {
  const inner = quoted.slice(1, -1);
  return inner.includes("\\") ? (attempt(() => JSON.parse(quoted) as string) ?? inner) : inner;
}

/** Whether a key follows an escaped line end, other than one that closes a quoted string. */
export function hidesKeyLine(comment: string): boolean {
  const lineEnd = comment.search(new RegExp(`${ESCAPED_LINE_END.source}(?!["'])`, "i"));
  return lineEnd >= 0 && KEY_START.test(comment.slice(lineEnd));
}

/**
 * SSH keys in a row are a list if a space stands for the last line end, or if they look alike: each
 * has a comment of one word, or none has a comment.
 */
function splitSshList(line: string): string {
  if (/[#"']/.test(line) || AUTHORITY.test(line)) return line;
  const keys = line.trim().split(new RegExp(`(?<!\\bsk-)(?=${SSH_TYPE.source})`));
  const lengths = keys.map((key) => key.trim().split(/\s+/).length);
  const areAlike = lengths.every((length) => length === lengths[0] && length <= 3);
  return areAlike || line.endsWith(" ") ? keys.join("\n") : line;
}

/** Puts back the line ends of a text that was pasted on one line. Longer texts are left alone. */
export function restoreLines(text: string): string {
  const hasLineEnd = text.includes("\n");
  if (!hasLineEnd && text.includes("\r")) return text.replaceAll("\r", "\n");
  const line = text.trim();
  if (line.includes("\n")) return text;

  const mark = line.replace(QUOTES, (quoted) => "_".repeat(quoted.length)).search(COMMENT_MARK);
  const [code, comment] = mark < 0 ? [line, ""] : [line.slice(0, mark), line.slice(mark)];
  const endsEscaped = ENDS_ESCAPED.test(line);
  // A key and its comment make a whole file, unless there is a sign that line ends were lost.
  if (comment && !ESCAPED_LINE_END.test(code.replace(QUOTES, ""))) {
    if (hasLineEnd ? KEY_START.test(code) : ONE_LINE_KEY.test(code) && !endsEscaped) return text;
  }

  // Any word may stand before a key only if the text was clearly escaped.
  const isEscaped = endsEscaped || ESCAPED_COMMENT.test(line);
  const field = isEscaped ? FIELD.source : hasLineEnd ? "" : HOST_OR_DASH.source;
  const lineEnds = lostLineEnds(`(?:${field})?`);
  const lines = line.replace(lineEnds, (_, quoted?: string) => quoted ?? "\n");
  if (lines !== line) return lines;
  if (comment) return code + comment.replace(TITLE, " ");
  return hasLineEnd ? text : splitSshList(text);
}
