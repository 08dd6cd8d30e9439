// Controls, line breaks, direction overrides and stray bytes: whatever could move the cursor,
// forge a line or disguise a name.

const UNSAFE = /[\p{Cc}\p{Cs}\p{Zl}\p{Zp}\p{Bidi_Control}\ufeff]/gu;
const SHORT_ESCAPES: Record<string, string> = { "\n": "\\n", "\r": "\\r", "\t": "\\t" };
const QUOTED_LIMIT = 1000;

function hex(value: number, digits: number): string {
  return value.toString(16).padStart(digits, "0");
}

function escapeCharacter(character: string): string {
  const code = character.charCodeAt(0);
  if (code >= 0xdc80 && code <= 0xdcff) return `\\x${hex(code & 0xff, 2)}`;
  return SHORT_ESCAPES[character] ?? (code < 0x80 ? `\\x${hex(code, 2)}` : `\\u${hex(code, 4)}`);
}

/** Makes a line safe for a terminal. Applying it twice changes nothing more. */
export function printable(text: string): string {
  return text.replace(UNSAFE, escapeCharacter);
}

/** Escapes backslashes as well, so that two names never look alike in a listing. */
export function escapeName(name: string): string {
  return printable(name.replaceAll("\\", "\\\\"));
}

/** A name or other foreign text, as it stands in a message. */
export function quote(text: string): string {
  const shown = text.length > QUOTED_LIMIT ? `${text.slice(0, QUOTED_LIMIT)}...` : text;
  return `"${escapeName(shown).replaceAll('"', '\\"')}"`;
}

/** JSON on one line that is also safe to show on a terminal. */
export function jsonLine(value: unknown): string {
  return JSON.stringify(value).replace(UNSAFE, (unsafe) => `\\u${hex(unsafe.charCodeAt(0), 4)}`);
}

/** "1 stream", "1,200 streams". */
export function count(amount: number, noun: string): string {
  return `${groupDigits(amount)} ${noun}${amount === 1 ? "" : "s"}`;
}

// Not toLocaleString: loading ICU's number data costs more than a whole short command.
export function groupDigits(amount: number): string {
  return String(amount).replace(/\B(?=(\d{3})+$)/g, ",");
}

/** An age key, or an older dump's, give or take a few digits. A SHA-256 or a SHA-512 is neither. */
const ONE_WORD_KEY = /AGE-SECRET-KEY-[\w-]+|(?<![\da-f])[\da-f]{65,80}(?![\da-f])/gi;

/** A key that was typed in the wrong place must not go on into a log. */
export function withoutKeys(message: string): string {
  return message.replace(ONE_WORD_KEY, "[a key]");
}
