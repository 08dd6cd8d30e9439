// Reads a list of people: keys, fingerprints, "passphrase" and "command". Unlike the search of a key
// file, it accounts for every line, because a line that is skipped would give a false all-clear.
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
/** `ssh-keygen -l` puts the key's size first, and its comment last. */
const DIGEST_LINE = new RegExp(`^(?:\\d{3,5}\\s+(?=SHA256:))?(${DIGEST})(?=[\\s#]|$)([^#]*)`, "i");
/** A comment needs its # here, or a heading such as "Command line keys" would count. */
const WORD_LINE = new RegExp(`^(${WORD})\\s*(?:#|$)`, "i");
const PEM_MARKER = /-{4,5} ?(BEGIN|END)\s/g;
const BASE64_LINE = /^[\w+/=-]+$/;

/** How many lines a key may take where no marker shows its end. */
const MAX_KEY_LINES = 128;

const LIST_HINT =
  "a line holds a key, a fingerprint, passphrase or command; put # before anything else";

/** A key in a list. If it is protected, it may take a passphrase to tell which key it is. */
export interface ListedKey {
  line: number;
  found: Found;
  /** The text of its entry, if that marks it `@revoked`. */
  revocation?: string;
}

export interface KeyList {
  fingerprints: string[];
  keys: ListedKey[];
}

/** A fingerprint in any form, or the name of a kind of recipient that has none. */
export function isFingerprint(text: unknown): text is string {
  return typeof text === "string" && FINGERPRINT.test(text);
}

/** It never repeats the line, which may be a mistyped secret. */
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

/** Zero if the first line leaves no PEM block open, or the block has no end. */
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

/** Wrapped base64 has lines of one width, and perhaps a shorter one at the end. */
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

/** How many of these lines make up the key that starts on the first. One if they make up none. */
function entryLength(lines: string[]): number {
  const delimited = pemLength(lines) || jsonLength(lines);
  if (delimited > 0) return delimited;
  if (isReadable(keysIn(lines.slice(0, 1)))) return 1;
  const near = lines.slice(0, MAX_KEY_LINES);
  // A key that a mail program has wrapped. It must need the first line, or that line would be skipped.
  for (let length = Math.max(2, base64Length(near)); length <= near.length; length++) {
    if (fingerprintOn(near[length - 1])) break;
    const found = keysIn(near.slice(0, length));
    if (!isReadable(found)) continue;
    return keysIn(near.slice(1, length)).length < found.length ? length : 1;
  }
  return 1;
}

/** The search for keys sees through escapes and base64, and would drop a fingerprint in there. */
function hidesFingerprint(text: string): boolean {
  // A JWK may have an id in hex.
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
    // Such a text counts the lines from the start of the entry.
    const what = item.what.replace(/^line \d+, which/, "what");
    throw lineError(
      line,
      `has ${what}`,
      item.isSlip ? LIST_HINT : "put # before it to leave it out",
    );
  });
}

function readLines(lines: string[]): KeyList {
  const list: KeyList = { fingerprints: [], keys: [] };
  // A key file that has lost its line ends may start with its own comment.
  const isFlattened = lines.length === 1 && keysIn(lines).length > 0;
  for (let at = 0; at < lines.length; at++) {
    if (isComment(lines[at]) && !isFlattened) continue;
    const named = fingerprintOn(lines[at]);
    if (named) {
      const { fingerprint, comment } = named;
      const words = comment.split(/[\s,;]+|\\[nr]/).filter(Boolean);
      const namesMore = words.some((word) => DIGEST_LINE.test(word)) || words.every(isFingerprint);
      if (KEY_START.test(comment) || (words.length > 0 && namesMore))
        throw lineError(at + 1, "names more than one key", "give each a line of its own");
      list.fingerprints.push(fingerprint);
      continue;
    }
    const entry = lines.slice(at, at + entryLength(lines.slice(at)));
    const text = entry.join("");
    list.keys.push(...listedKeys(keysIn(entry), at + 1, text));
    if (hidesFingerprint(text))
      throw lineError(at + 1, "has a fingerprint inside a key", "give each a line of its own");
    at += entry.length - 1;
  }
  return list;
}

/** Throws a usage error that names the line, unless each line is read or is a comment. */
export function readKeyList(bytes: Buffer): KeyList {
  const isText = bytes.length <= MAX_KEY_FILE && findBinary(bytes).length === 0;
  const list = isText
    ? readLines(decodeTextFile(bytes).split(/(?<=\n|\r(?!\n))/))
    : { fingerprints: [], keys: listedKeys(findKeys(bytes), 1, "") };
  if (list.fingerprints.length + list.keys.length === 0)
    throw new EstreamError("usage", "found no key or fingerprint", { hint: LIST_HINT });
  // As a recipient, a chain means its owner alone. Here a guess either way could be the wrong one.
  const owners = new Set(withoutIssuers(list.keys.map(({ found }) => found)));
  const issuer = list.keys.find(({ found }) => !owners.has(found));
  if (!issuer) return list;
  throw lineError(
    issuer.line,
    "has the certificate of an authority that issued another one here",
    "take it out or, if it is meant too, give it in a file of its own",
  );
}

/** The public half, except of a post-quantum identity. Throws if no archive can be for this key. */
export function recipientKey(found: Found, passphrase?: Buffer): KeyObject {
  // An RSA key of any size may be an old archive's recipient.
  if (found.kind === "key" && found.key.asymmetricKeyType === "rsa") return publicHalf(found.key);
  return selectKeys([found], "encrypt", passphrase)[0];
}

/** As `recipientKey`, with the line in its error. */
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
