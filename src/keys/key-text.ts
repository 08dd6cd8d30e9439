// Splits the text of a key file into comments, SSH key lines and other text. Comments and SSH
// options are set aside before escapes are undone. Otherwise an escaped line end inside a comment
// could turn a commented-out key into a real one.
import type { Found } from "./key.js";
import {
  COMMENT_MARK,
  hidesKeyLine,
  isUrlEncoded,
  KEY_START,
  QUOTED,
  restoreLines,
  unescapeKeyText,
  unquote,
} from "./pasted.js";
import { applyOptions, QUOTED_OPTION, readSshKey, SSH_TYPE } from "./ssh.js";

/**
 * A part of a key file. It is either the parsed key of an SSH line, or other text with its comments
 * removed and escapes undone, which the caller still has to search for keys.
 */
export type KeyPiece = Found | string;

/** How deep quotes and escapes may nest. */
const MAX_DEPTH = 8;

const TOKEN = new RegExp(
  [
    // In an environment file, a # directly after NAME= starts the value and not a comment.
    "(?<value>#(?<=(?:^|\\n)\\w{1,64}=#)[^\\n]*)",
    `(?<comment>${COMMENT_MARK.source}[^\\n]*)`,
    // This is the "Comment:" header of RFC 4716. A backslash at the end of a line continues it on
    // the next.
    "(?<header>(?<=\\n)[ \\t]*Comment:(?:[^\\n]*\\\\\\r?\\n)*[^\\n]*(?=\\n))",
    `(?<option>${QUOTED_OPTION.source})`,
    `(?<quoted>${QUOTED.source})`,
    `(?<sshType>${SSH_TYPE.source})`,
  ].join("|"),
  "gi",
);
/**
 * Text that does not match this pattern has no comment, escape or SSH key, so it can be used as it
 * is.
 */
const NEEDS_READING = /[#%\\\u200b-\u200d\u2060\ufeff]|AAAA|="|Comment:/;
/**
 * Matches the last base64 word of an SSH key and the comment after it. If a comma, semicolon or "<"
 * follows the key directly, the match ends there, because the key is one item in a list.
 */
const REST_OF_KEY = /^(?:[\w+/=]+[,;<]|[^\r\n#]*(?:#[^\n]*)?)/;
const RUN_ON_KEY = new RegExp(`${SSH_TYPE.source}|-{4} ?BEGIN\\s|age1\\w{20}|#`);
/** How many characters after an SSH option we search for the key that the option belongs to. */
const MAX_OPTIONS = 8192;
const COMMENTED_PEM = /^#+[ \t]*-{4,5} ?BEGIN\s/;

export const KEY_IN_COMMENT =
  "a key in a comment, in an SSH option or after a quote that is not closed, which needs a line of its own to count";

interface KeyText {
  pieces: KeyPiece[];
  /**
   * True if the BEGIN line of a PEM block is commented out. Bare base64 in the file may then be the
   * body of that block, and must not be read as a key.
   */
  hasCommentedPem: boolean;
  /**
   * True if we ignored a key that the author may have meant to use, such as one in a trailing
   * comment. A key on a line that starts with `#` does not set this, because it was disabled on
   * purpose.
   */
  hasIgnoredKey: boolean;
}

/** Splits the text of a key file into pieces, in the file's order, and drops its comments. */
export function readKeyText(file: string): KeyText {
  const result: KeyText = { pieces: [], hasCommentedPem: false, hasIgnoredKey: false };
  const { pieces } = result;

  function add(piece: KeyPiece): void {
    const last = pieces.at(-1);
    if (typeof last === "string" && typeof piece === "string") {
      pieces[pieces.length - 1] = last + piece;
    } else pieces.push(piece);
  }

  /**
   * Adds text with its escapes undone. Undoing them can reveal more line ends and comments, so a
   * line that changed is tokenized again.
   */
  function addRepaired(code: string, depth: number): void {
    for (const line of code.split(/(?<=\n)/)) {
      const repaired = unescapeKeyText(line);
      if (repaired === line) add(line);
      else read(repaired, depth + 1);
    }
  }

  function read(pasted: string, depth: number): void {
    if (depth > MAX_DEPTH) return;
    if (!NEEDS_READING.test(pasted)) return add(pasted);
    if (isUrlEncoded(pasted)) return read(unescapeKeyText(pasted), depth + 1);
    const text = restoreLines(pasted);
    const wasOneLine = !pasted.trim().includes("\n");
    const tokens = new RegExp(TOKEN);
    let at = 0;
    // `options` is the text of the current line before the token, without quoted parts. If the
    // token is an SSH key, this text holds the key's options.
    let options = "";
    for (let token; (token = tokens.exec(text)); at = tokens.lastIndex) {
      const code = text.slice(at, token.index);
      addRepaired(code, depth);
      const lines = unescapeKeyText(code).split(/[\r\n]/);
      options = (lines.length > 1 ? "" : options) + lines.at(-1)!;

      const groups: Partial<Record<string, string>> = token.groups!;
      const { value, comment, header, option, quoted, sshType } = groups;
      let ignored = header;
      if (value) read(value, depth + 1);
      if (comment) {
        result.hasCommentedPem ||= COMMENTED_PEM.test(comment);
        const before = text.slice(text.lastIndexOf("\n", token.index) + 1, token.index);
        if (before.trim() !== "" || (wasOneLine && hidesKeyLine(comment))) ignored = comment;
      }
      if (option && KEY_START.test(option)) {
        const [after] = text.slice(tokens.lastIndex, tokens.lastIndex + MAX_OPTIONS).split("\n", 1);
        if (!SSH_TYPE.test(after)) ignored = option;
      }
      if (quoted) {
        add(quoted[0]);
        read(unquote(quoted), depth + 1);
        add(quoted[0]);
      }
      if (sshType) {
        const [key, lastWord] = readSshKey(text.slice(tokens.lastIndex), unescapeKeyText);
        add(applyOptions(key, options));
        const [rest] = REST_OF_KEY.exec(text.slice(tokens.lastIndex + lastWord))!;
        if (wasOneLine || RUN_ON_KEY.test(rest) || hidesKeyLine(rest)) ignored = rest;
        tokens.lastIndex += lastWord + rest.length;
      }
      if (ignored && KEY_START.test(ignored)) result.hasIgnoredKey = true;
    }
    addRepaired(text.slice(at), depth);
  }

  read(file, 0);
  return result;
}

/** Returns all of the file's text that is neither a comment nor an SSH key line. */
export function otherText({ pieces }: KeyText): string {
  return pieces.filter((piece) => typeof piece === "string").join("\n");
}
