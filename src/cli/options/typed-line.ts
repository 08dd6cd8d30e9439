// Turns the keystrokes at a prompt into the line that was meant.
import { type GivenPassphrase, UNEDITED } from "../../keys/spellings.js";

const [ESCAPE, CTRL_U, CTRL_W] = ["\x1b", "\x15", "\x17"];
const ERASE = ["\x7f", "\b"];
const ERASE_WORD = [CTRL_W, `${ESCAPE}\x7f`];

/** One key: a character, or the sequence of an arrow, a function key, a paste marker or Alt. */
const KEY = new RegExp(`${ESCAPE}(?:\\[\\[?[0-?]*[ -/]*[@-~]|O[A-Z]|[bf\x7f])|.`, "gsu");

function erase(line: string, key: string): string | undefined {
  if (key === CTRL_U) return "";
  return ERASE.includes(key) ? line.replace(/.$/su, "") : undefined;
}

function edit(line: string, key: string): string {
  if (ERASE_WORD.includes(key)) return line.replace(/\S*\s*$/, "");
  const isText = key === "\t" || !/\p{Control}/u.test(key);
  return erase(line, key) ?? (isText ? line + key : line);
}

/** The keystrokes before `lineStart` were given up when the prompt was shown again. */
export function typedLine(keystrokes: string, lineStart: number): Buffer & GivenPassphrase {
  const line = (keystrokes.slice(lineStart).match(KEY) ?? []).reduce(edit, "");
  const unedited = [...keystrokes].reduce((text, key) => erase(text, key) ?? text + key, "");
  return Object.assign(Buffer.from(line), { [UNEDITED]: Buffer.from(unedited) });
}
