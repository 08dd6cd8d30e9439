// Reads a list of recipients, such as the file of `--only-for`. Each entry is a key, a fingerprint,
// or the word "passphrase" or "command". Any line that is neither an entry nor a comment is an
// error: if we skipped it, a check could wrongly report that someone has no access.
import type { KeyObject } from "node:crypto";
import { attempt, EstreamError } from "../errors.js";
import { decodeTextFile, textToBytes } from "../text/bytes.js";
import { findBinary, findKeys, MAX_KEY_FILE } from "./find.js";
import { type Found, fromBase64, publicHalf } from "./key.js";
import { KEY_START, unescapeKeyText } from "./pasted.js";
import { selectKeys, withoutIssuers } from "./select.js";

const DIGEST = "[0-9a-f]{16,64}|SHA256:[A-Za-z0-9+/]{43}=?";
const WORD = "passphrase|command";
const FINGERPRINT = new RegExp(`^(?:${DIGEST}|${WORD})$`, "i");
/**
 * Matches a line that starts with a fingerprint. It also accepts the output of `ssh-keygen -l`,
 * which has the key's size before the fingerprint and a comment after it.
 */
const DIGEST_LINE = new RegExp(`^(?:\\d{3,5}\\s+(?=SHA256:))?(${DIGEST})(?=[\\s#]|$)([^#]*)`, "i");
/**
 * Matches a line that holds only "passphrase" or "command". Any text after the word must start with
 * #, or a heading such as "Command line keys" would be taken for an entry.
 */
const WORD_LINE = new RegExp(`^(${WORD})\\s*(?:#|$)`, "i");
const PEM_MARKER = /-{4,5} ?(BEGIN|END)\s/g;
const BASE64_LINE = /^[\w+/=-]+$/;

/**
 * The most lines that we join into one key when there is no marker, such as PEM's END, to show
 * where the key ends.
 */
const MAX_KEY_LINES = 128;

const LIST_HINT =
  "each line must hold a key, a fingerprint, or the word passphrase or command; put # before any other line";

/**
 * A key in a list, with its line number. The key is kept as it was found, because a protected key
 * may need a passphrase before we can tell which key it is.
 */
export interface ListedKey {
  line: number;
  found: Found;
  /** The full text of the entry. It is set only if the entry marks the key as `@revoked`. */
  revocation?: string;
}

export interface KeyList {
  fingerprints: string[];
  keys: ListedKey[];
}

/**
 * Returns whether `text` is a fingerprint, in hex or in SSH's "SHA256:" form. The words
 * "passphrase" and "command" count too, because they stand for recipients that have no fingerprint.
 */
export function isFingerprint(text: unknown): text is string {
  return typeof text === "string" && FINGERPRINT.test(text);
}

/**
 * Returns a usage error about a line. The message never quotes the line, because the line may be a
 * mistyped secret.
 */
function lineError(line: number, fault: string, hint = LIST_HINT): EstreamError {
  return new EstreamError("usage", `line ${line} ${fault}`, { hint });
}

function keysIn(lines: string[]): Found[] {
  return findKeys(textToBytes(lines.join("")));
}

function isReadable(found: Found[]): boolean {
  return found.length > 0 && found.every(({ kind }) => kind !== "damaged");
}

function isComment(line: string): boolean {
  return /^\s*(#|$)/.test(line);
}

function fingerprintOn(line: string): { fingerprint: string; comment: string } | undefined {
  const [, fingerprint, comment = ""] =
    DIGEST_LINE.exec(line.trim()) ?? WORD_LINE.exec(line.trim()) ?? [];
  return fingerprint ? { fingerprint, comment } : undefined;
}

/**
 * Returns the number of lines in the PEM block that begins on the first line. Returns 0 if no block
 * begins there, if the block also ends there, or if it never ends.
 */
function pemLength(lines: string[]): number {
  const markersOn = (line: string): string[] =>
    Array.from(line.matchAll(PEM_MARKER), ([, marker]) => marker);
  if (markersOn(lines[0]).at(-1) !== "BEGIN") return 0;
  for (let at = 1; at < lines.length; at++) {
    const markers = markersOn(lines[at]);
    if (markers[0] === "BEGIN") break;
    if (markers.at(-1) === "END") return at + 1;
  }
  return 0;
}

/**
 * Returns how many lines, from the first on, look like one piece of wrapped base64: they all have
 * the same width, except that the last may be shorter.
 */
function base64Length(lines: string[]): number {
  const words = lines.map((line) => line.trim());
  const width = words[0].length;
  const isPart = (word: string, at: number): boolean =>
    BASE64_LINE.test(word) &&
    !FINGERPRINT.test(word) &&
    word.length <= width &&
    (at === 0 || (words[at - 1].length === width && !words[at - 1].endsWith("=")));
  const end = words.findIndex((word, at) => !isPart(word, at));
  return end < 0 ? words.length : end;
}

function jsonLength(lines: string[]): number {
  if (!/^\s*[{[]/.test(lines[0])) return 0;
  const closes = (line: string, at: number): boolean =>
    /^\s*[}\]]+\s*$/.test(line) &&
    attempt(() => JSON.parse(lines.slice(0, at + 1).join("")) as unknown) !== undefined;
  return lines.findIndex(closes) + 1;
}

/**
 * Returns how many lines belong to the key that starts on the first line. Returns 1 if no key
 * starts there.
 */
function entryLength(lines: string[]): number {
  const delimited = pemLength(lines) || jsonLength(lines);
  if (delimited > 0) return delimited;
  if (isReadable(keysIn(lines.slice(0, 1)))) return 1;
  const near = lines.slice(0, MAX_KEY_LINES);
  // The key may have been wrapped by a mail program, so we add lines until a key appears. If that
  // key also appears without the first line, the first line is not part of it and is judged by
  // itself.
  for (let length = Math.max(2, base64Length(near)); length <= near.length; length++) {
    if (fingerprintOn(near[length - 1])) break;
    const found = keysIn(near.slice(0, length));
    if (!isReadable(found)) continue;
    return keysIn(near.slice(1, length)).length < found.length ? length : 1;
  }
  return 1;
}

/**
 * Returns whether a fingerprint is embedded in the text of a key entry, perhaps escaped or in
 * base64. The search for keys decodes such text and keeps only keys, so the fingerprint would be
 * lost silently.
 */
function hidesFingerprint(text: string): boolean {
  // A JWK may have a key id in hex, which would be mistaken for a fingerprint.
  if (text.includes('"kty"')) return false;
  return [text, unescapeKeyText(text), fromBase64(text).toString("latin1")].some((plain) =>
    plain.split(/[\r\n"]/).some((part) => isFingerprint(part.split("#", 1)[0].trim())),
  );
}

function listedKeys(found: Found[], line: number, text: string): ListedKey[] {
  if (found.length === 0) throw lineError(line, "is neither a key nor a fingerprint");
  return found.map((item) => {
    if (item.kind === "damaged") throw lineError(line, `has a damaged or incomplete ${item.what}`);
    if (item.kind !== "other") return { line, found: item };
    if (item.revokes) return { line, found: { kind: "key", key: item.revokes }, revocation: text };
    if (/cert-authority/i.test(text)) {
      const fault = "has an SSH authority's key, which does not say whose keys it has certified";
      throw lineError(line, fault, "list those keys in its place");
    }
    // A line number inside `item.what` counts from the start of the entry and not of the file, so
    // we take it out.
    const what = item.what.replace(/^line \d+, which/, "what");
    throw lineError(
      line,
      `has ${what}`,
      item.isLikelyMistake ? LIST_HINT : "put # before it to leave it out",
    );
  });
}

function readLines(lines: string[]): KeyList {
  const list: KeyList = { fingerprints: [], keys: [] };
  // A key file that has lost its line ends is one long line, which may start with the file's own #
  // comment. Such a line must not be skipped as a comment.
  const isFlattened = lines.length === 1 && keysIn(lines).length > 0;
  for (let at = 0; at < lines.length; at++) {
    if (isComment(lines[at]) && !isFlattened) continue;
    const named = fingerprintOn(lines[at]);
    if (named) {
      const { fingerprint, comment } = named;
      const words = comment.split(/[\s,;]+|\\[nr]/).filter(Boolean);
      const namesMore = words.some((word) => DIGEST_LINE.test(word)) || words.every(isFingerprint);
      if (KEY_START.test(comment) || (words.length > 0 && namesMore))
        throw lineError(at + 1, "names more than one key", "put each on a line of its own");
      list.fingerprints.push(fingerprint);
      continue;
    }
    const entry = lines.slice(at, at + entryLength(lines.slice(at)));
    const text = entry.join("");
    list.keys.push(...listedKeys(keysIn(entry), at + 1, text));
    if (hidesFingerprint(text))
      throw lineError(at + 1, "has a fingerprint inside a key", "put each on a line of its own");
    at += entry.length - 1;
  }
  return list;
}

/**
 * Returns the fingerprints and keys in a list file. Throws a usage error if the list is empty, or
 * if a line is neither an entry nor a comment; the error then names the line.
 */
export function readKeyList(bytes: Buffer): KeyList {
  const isText = bytes.length <= MAX_KEY_FILE && findBinary(bytes).length === 0;
  const list = isText
    ? readLines(decodeTextFile(bytes).split(/(?<=\n|\r(?!\n))/))
    : { fingerprints: [], keys: listedKeys(findKeys(bytes), 1, "") };
  if (list.fingerprints.length + list.keys.length === 0)
    throw new EstreamError("usage", "found no key or fingerprint", { hint: LIST_HINT });
  // When we encrypt for a certificate chain, we ignore the issuers' certificates. In a list, both
  // ignoring and including an issuer could wrongly change someone's access, so we refuse the list.
  const owners = new Set(withoutIssuers(list.keys.map(({ found }) => found)));
  const issuer = list.keys.find(({ found }) => !owners.has(found));
  if (!issuer) return list;
  throw lineError(
    issuer.line,
    "has the certificate of an authority that issued another one here",
    "remove that certificate or, if you mean the authority's key too, give it in a file of its own",
  );
}

/**
 * Returns the key that identifies `found` as a recipient, which is its public half. A post-quantum
 * private key is returned unchanged. Throws if the key is of a type that no archive can be
 * encrypted for.
 */
export function recipientKey(found: Found, passphrase?: Buffer): KeyObject {
  // We skip the check of an RSA key's size, because an old archive may have been encrypted for a
  // key that is too small for new ones.
  if (found.kind === "key" && found.key.asymmetricKeyType === "rsa") return publicHalf(found.key);
  return selectKeys([found], "encrypt", passphrase)[0];
}

/** Calls `recipientKey` for a key in a list, and adds the key's line number to any error. */
export function keyOnLine({ line, found }: ListedKey, passphrase?: Buffer): KeyObject {
  try {
    return recipientKey(found, passphrase);
  } catch (error) {
    if (!(error instanceof EstreamError)) throw error;
    if (found.kind === "protected")
      throw new EstreamError(error.code, `line ${line}: ${error.message}`, { hint: error.hint });
    throw new EstreamError("usage", `line ${line}: ${error.message}`, {
      hint: "put # before it to leave it out",
    });
  }
}
