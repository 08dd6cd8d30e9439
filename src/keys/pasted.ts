// Repairs the text of a key file that was changed by pasting: joined into one line, put in quotes,
// escaped, or encoded for a URL.
import { attempt } from "../errors.js";
import { AUTHORITY, OPTION_NAME, QUOTED_OPTION, SSH_TYPE } from "./ssh.js";

/**
 * Matches a `#` that starts a comment, which is any `#` that is not part of an XML entity such as
 * `&#10;`.
 */
export const COMMENT_MARK = /#(?!(?<=&#)x?[\da-f]+;)/i;
/**
 * Matches a quoted string on one line. A quote mark directly after a letter or digit, as in `bob's`
 * or `13"`, does not start a string.
 */
export const QUOTED = /(?<![\w\\])(?:"(?:[^"\\\n]|\\[^\n])*"|'[^'\n]*')/;

const ESCAPE =
  /\\{1,8}(?:u([\da-fA-F]{4})|[nrt])|%([\da-fA-F]{2})|&#[xX]?(?:[adAD]|10|13);|[\u200b-\u200d\u2060\ufeff]/g;
const ESCAPED_LINE_END = /(?:\r|\\{1,8}(?:[nr]|u000[ad])|%0[ad]|&#x?(?:a|d|10|13);){1,16}/i;
const ENDS_ESCAPED = new RegExp(`${ESCAPED_LINE_END.source}$`, "i");
const ESCAPED_COMMENT = new RegExp(`${ESCAPED_LINE_END.source}#`, "i");
const ONE_LINE_KEY = new RegExp(`${SSH_TYPE.source}|age1\\w{20}|AGE-SECRET-KEY-`);
const PEM_BEGIN = /-{4,5} ?BEGIN\s/;
export const KEY_START = new RegExp(`${ONE_LINE_KEY.source}|${PEM_BEGIN.source}|"kty"`);
/**
 * Matches one word that may precede a key on its line, such as a host name, a label or the dash of
 * a list item.
 */
const FIELD = /[^\s\\"'#]{1,255}[ \t]*["']?/;
const HOST_OR_DASH = /(?:-|[\w[*-]{0,63}[.,|][^\s\\"'#]{1,255})[ \t]+["']?/;
const QUOTES = new RegExp(`${QUOTED_OPTION.source}|${QUOTED.source}`, "gi");

/**
 * Returns a pattern for the escaped line ends that stand for real ones. An escape counts only if
 * the text after it could start a line of a key file, so the `\n` in a user name like `CORP\nick`
 * does not. `beforeKey` is a pattern for what may precede a key on its line.
 */
function lostLineEnds(beforeKey: string): RegExp {
  const lineStart = `$|[#@{]|[\\w+/]{40}|${OPTION_NAME.source}|${beforeKey}(?:${KEY_START.source})`;
  return new RegExp(
    `(${QUOTES.source})|${ESCAPED_LINE_END.source}(?=[ \\t]*(?:${lineStart}))`,
    "gi",
  );
}

/**
 * Matches a comment that has run into the key after it because the line end between them was lost.
 * The comment is either age-keygen's header or a title above a PEM block.
 */
const TITLE = new RegExp(
  "#[^]{0,200}? public key: *age1[a-z0-9]{58,1955}[ \\t]*(?=AGE-SECRET-KEY-)|" +
    `^#(?:(?!${PEM_BEGIN.source})[^]){0,999}(?=${PEM_BEGIN.source})(?<!#[ \\t]*)|` +
    `#[ \\t]*[^#\\s-][^#]{0,999}?(?=${PEM_BEGIN.source})`,
  "g",
);

/**
 * Undoes the escapes that JSON, shells, URLs and XML add to a pasted key, and removes the invisible
 * characters that word processors add.
 */
export function unescapeKeyText(text: string): string {
  // We undo only one level of escapes, so that the caller can look for comments in the result
  // before undoing the next level.
  return text.replace(ESCAPE, (escape, unit?: string, byte?: string) => {
    const hex = unit ?? byte;
    if (hex) return String.fromCharCode(parseInt(hex, 16));
    if (escape.length === 1) return "";
    return escape.endsWith("t") ? "\t" : "\n";
  });
}

/**
 * Returns whether the whole text is URL-encoded. Its spaces and `#` marks are then escaped too, so
 * it must be decoded before we look for comments.
 */
export function isUrlEncoded(text: string): boolean {
  return /%[\da-f]{2}/i.test(text) && !/[\s#"]/.test(text.trim());
}

/**
 * Returns the content of a quoted string. A valid JSON string is parsed as JSON, because that
 * restores the original file exactly, including any backslashes in its comments.
 */
export function unquote(quoted: string): string {
  const inner = quoted.slice(1, -1);
  return inner.includes("\\") ? (attempt(() => JSON.parse(quoted) as string) ?? inner) : inner;
}

/**
 * Returns whether a comment contains an escaped line end with a key after it, which suggests that
 * the key once had a line of its own. An escaped line end directly before a closing quote does not
 * count.
 */
export function hidesKeyLine(comment: string): boolean {
  const lineEnd = comment.search(new RegExp(`${ESCAPED_LINE_END.source}(?!["'])`, "i"));
  return lineEnd >= 0 && KEY_START.test(comment.slice(lineEnd));
}

/**
 * Splits a line with several SSH keys into one line for each key, if the line looks like a list
 * whose line ends became spaces. That is so if the line ends in a space, or if the keys have the
 * same shape: all have a one-word comment, or none has a comment. Otherwise the later keys may be
 * part of the first key's comment, and the line is returned unchanged.
 */
function splitSshList(line: string): string {
  if (/[#"']/.test(line) || AUTHORITY.test(line)) return line;
  const keys = line.trim().split(new RegExp(`(?<!\\bsk-)(?=${SSH_TYPE.source})`));
  const lengths = keys.map((key) => key.trim().split(/\s+/).length);
  const areAlike = lengths.every((length) => length === lengths[0] && length <= 3);
  return areAlike || line.endsWith(" ") ? keys.join("\n") : line;
}

/**
 * Restores the line ends of a key file that was pasted as a single line. Text that already has
 * several lines is returned unchanged.
 */
export function restoreLines(text: string): string {
  const hasLineEnd = text.includes("\n");
  if (!hasLineEnd && text.includes("\r")) return text.replaceAll("\r", "\n");
  const line = text.trim();
  if (line.includes("\n")) return text;

  const mark = line.replace(QUOTES, (quoted) => "_".repeat(quoted.length)).search(COMMENT_MARK);
  const [code, comment] = mark < 0 ? [line, ""] : [line.slice(0, mark), line.slice(mark)];
  const endsEscaped = ENDS_ESCAPED.test(line);
  // A single line with a key and then a comment is a valid key file, so we leave it unchanged
  // unless it shows a sign of lost line ends.
  if (comment && !ESCAPED_LINE_END.test(code.replace(QUOTES, ""))) {
    if (hasLineEnd ? KEY_START.test(code) : ONE_LINE_KEY.test(code) && !endsEscaped) return text;
  }

  // If the text was clearly escaped, we accept any word between an escaped line end and a key.
  // Otherwise we accept at most a host name or a dash there.
  const isEscaped = endsEscaped || ESCAPED_COMMENT.test(line);
  const field = isEscaped ? FIELD.source : hasLineEnd ? "" : HOST_OR_DASH.source;
  const lineEnds = lostLineEnds(`(?:${field})?`);
  const lines = line.replace(lineEnds, (_, quoted?: string) => quoted ?? "\n");
  if (lines !== line) return lines;
  if (comment) return code + comment.replace(TITLE, " ");
  return hasLineEnd ? text : splitSshList(text);
}
