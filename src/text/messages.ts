// Formats text for messages and listings, so that a name from a user or an archive cannot control
// the terminal, and a secret key is not repeated.

/**
 * Matches the characters that could move the cursor, forge a line or disguise a name: control
 * characters, line breaks, overrides of text direction, and the surrogates that stand for invalid
 * UTF-8.
 */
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

/**
 * Escapes the characters that are unsafe on a terminal. Applying it to its own result changes
 * nothing.
 */
export function printable(text: string): string {
  return text.replace(UNSAFE, escapeCharacter);
}

/**
 * Escapes a name for a listing. Unlike `printable`, it also escapes backslashes, so that a real
 * backslash cannot be confused with an escape.
 */
export function escapeName(name: string): string {
  return printable(name.replaceAll("\\", "\\\\"));
}

/**
 * Returns a name or other untrusted text for use in a message: escaped, in double quotes, and
 * shortened if it is very long.
 */
export function quote(text: string): string {
  const shown = text.length > QUOTED_LIMIT ? `${text.slice(0, QUOTED_LIMIT)}...` : text;
  return `"${escapeName(shown).replaceAll('"', '\\"')}"`;
}

/**
 * Returns `value` as one line of JSON, in which characters that are unsafe on a terminal are
 * escaped.
 */
export function jsonLine(value: unknown): string {
  return JSON.stringify(value).replace(UNSAFE, (unsafe) => `\\u${hex(unsafe.charCodeAt(0), 4)}`);
}

/**
 * Returns an amount with its noun in the singular or plural, such as "1 stream" or "1,200 streams".
 */
export function count(amount: number, noun: string): string {
  return `${groupDigits(amount)} ${noun}${amount === 1 ? "" : "s"}`;
}

// Returns the number with commas between the thousands. We avoid `toLocaleString`, because loading
// ICU's number data takes longer than a whole short command.
export function groupDigits(amount: number): string {
  return String(amount).replace(/\B(?=(\d{3})+$)/g, ",");
}

/**
 * Matches an age private key, or the 72-digit hex key of an older MinIO dump even if it has a few
 * digits too many or too few. It does not match a SHA-256 or SHA-512 hash, which has 64 or 128
 * digits.
 */
const ONE_WORD_KEY = /AGE-SECRET-KEY-[\w-]+|(?<![\da-f])[\da-f]{65,80}(?![\da-f])/gi;

/**
 * Replaces secret keys in a message with "[a key]", so that a key typed where a file name belongs
 * does not end up in a log.
 */
export function withoutKeys(message: string): string {
  return message.replace(ONE_WORD_KEY, "[a key]");
}
