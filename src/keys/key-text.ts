// Reads a key file's lines before anything in them is repaired, so that a repair cannot bring a key
// out of a comment or an option.
import type { Found } from "./found.js";
import {
  COMMENT_MARK,
  hidesKeyLine,
  isUrlEncoded,
  QUOTED,
  restoreLines,
  unescapeKeyText,
  unquote,
} from "./pasted.js";
import { applyOptions, QUOTED_OPTION, readSshKey, SSH_TYPE } from "./ssh-line.js";

/** The key of an SSH line, or repaired text without comments that may hold keys of other forms. */
export type Piece = Found | string;

/** How deep quotes and escapes may nest. */
const MAX_DEPTH = 8;

const TOKEN = new RegExp(
  [
    // An environment file needs no quotes around a value.
    "(?<value>#(?<=(?:^|\\n)\\w{1,64}=#)[^\\n]*)",
    `(?<comment>${COMMENT_MARK.source}[^\\n]*)`,
    // RFC 4716's header, which a backslash continues.
    "(?<![^\\n])[ \\t]*Comment:(?:[^\\n]*\\\\\\r?\\n)*[^\\n]*(?=\\n)",
    `(?<option>${QUOTED_OPTION.source})`,
    `(?<quoted>${QUOTED.source})`,
    `(?<sshType>${SSH_TYPE.source})`,
  ].join("|"),
  "gi",
);
/** Text with none of these has no comment, escape or SSH key. */
const NEEDS_READING = /[#%\\\u200b-\u200d\u2060\ufeff]|AAAA|="|Comment:/;
const REST_OF_LINE = /^([^\r\n#]*)(?:#[^\n]*)?/;
const RUN_ON_KEY = new RegExp(`${SSH_TYPE.source}|-{4} ?BEGIN\\s`);
const COMMENTED_PEM = /^#+[ \t]*-{4,5} ?BEGIN\s/;

const KEY_IN_COMMENT: Found = {
  kind: "other",
  what: "a key in a comment, which needs a line of its own to count",
};
const KEY_IN_OPTION: Found = { kind: "other", what: "an SSH key after a quote that is not closed" };

export interface KeyText {
  pieces: Piece[];
  /** The first line of a PEM block is commented out, so bare base64 may be that block's body. */
  hasCommentedPem: boolean;
}

export function readKeyText(file: string): KeyText {
  const result: KeyText = { pieces: [], hasCommentedPem: false };
  const { pieces } = result;

  function add(piece: Piece): void {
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
    const isOneLine = !text.trim().includes("\n");
    const tokens = new RegExp(TOKEN);
    let at = 0;
    // The current line so far, less its quotes.
    let options = "";
    for (let token; (token = tokens.exec(text)); at = tokens.lastIndex) {
      const code = text.slice(at, token.index);
      addRepaired(code, depth);
      const lines = unescapeKeyText(code).split(/[\r\n]/);
      options = (lines.length > 1 ? "" : options) + lines.at(-1)!;

      const { value, comment, option, quoted, sshType } = token.groups as Partial<
        Record<string, string>
      >;
      if (value) read(value, depth + 1);
      if (comment) {
        result.hasCommentedPem ||= COMMENTED_PEM.test(comment);
        if (isOneLine && hidesKeyLine(comment)) add(KEY_IN_COMMENT);
      }
      if (option && !option.endsWith('"') && SSH_TYPE.test(option)) add(KEY_IN_OPTION);
      if (quoted) {
        add(quoted[0]);
        read(unquote(quoted), depth + 1);
        add(quoted[0]);
      }
      if (sshType) {
        const [key, lastWord] = readSshKey(text.slice(tokens.lastIndex), unescapeKeyText);
        add(applyOptions(key, options));
        const [rest, commentField] = REST_OF_LINE.exec(text.slice(tokens.lastIndex + lastWord))!;
        if (RUN_ON_KEY.test(commentField) || hidesKeyLine(isOneLine ? rest : commentField)) {
          add(KEY_IN_COMMENT);
        }
        tokens.lastIndex += lastWord + rest.length;
      }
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
