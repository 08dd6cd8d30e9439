// Reads a key file's lines before anything in them is repaired, so that a repair cannot bring a key
// out of a comment or an option.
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

/** The key of an SSH line, or repaired text without comments that may hold keys of other forms. */
export type KeyPiece = Found | string;

/** How deep quotes and escapes may nest. */
const MAX_DEPTH = 8;

const TOKEN = new RegExp(
  [
    // An environment file needs no quotes around a value.
    "(?<value>#(?<=(?:^|\\n)\\w{1,64}=#)[^\\n]*)",
    `(?<comment>${COMMENT_MARK.source}[^\\n]*)`,
    // RFC 4716's header, which a backslash continues.
    "(?<header>(?<=\\n)[ \\t]*Comment:(?:[^\\n]*\\\\\\r?\\n)*[^\\n]*(?=\\n))",
    `(?<option>${QUOTED_OPTION.source})`,
    `(?<quoted>${QUOTED.source})`,
    `(?<sshType>${SSH_TYPE.source})`,
  ].join("|"),
  "gi",
);
/** Text with none of these has no comment, escape or SSH key. */
const NEEDS_READING = /[#%\\\u200b-\u200d\u2060\ufeff]|AAAA|="|Comment:/;
/** An SSH key's last word and its comment. A separator right after the key starts no comment. */
const REST_OF_KEY = /^(?:[\w+/=]+[,;<]|[^\r\n#]*(?:#[^\n]*)?)/;
const RUN_ON_KEY = new RegExp(`${SSH_TYPE.source}|-{4} ?BEGIN\\s|age1\\w{20}|#`);
/** How far after an option its SSH key is looked for. */
const MAX_OPTIONS = 8192;
const COMMENTED_PEM = /^#+[ \t]*-{4,5} ?BEGIN\s/;

export const KEY_IN_COMMENT =
  "a key in a comment, in an SSH option or after a quote that is not closed, which needs a line of its own to count";

interface KeyText {
  pieces: KeyPiece[];
  /** The first line of a PEM block is commented out, so bare base64 may be that block's body. */
  hasCommentedPem: boolean;
  /** A key was passed over that may have been meant to count. One on a `#` line was not. */
  hasIgnoredKey: boolean;
}

export function readKeyText(file: string): KeyText {
  const result: KeyText = { pieces: [], hasCommentedPem: false, hasIgnoredKey: false };
  const { pieces } = result;

  function add(piece: KeyPiece): void {
    const last = pieces.at(-1);
    if (typeof last === "string" && typeof piece === "string") {
      pieces[pieces.length - 1] = last + piece;
    } else pieces.push(piece);
  }

  /** Undoing escapes can show new lines and comments, so the result is read afresh. */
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
    // The current line up to the token, without its quoted parts.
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

/** All of the text that is neither a comment nor an SSH line. */
export function otherText({ pieces }: KeyText): string {
  return pieces.filter((piece) => typeof piece === "string").join("\n");
}
