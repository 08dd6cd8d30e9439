// Finds the keys in a key file. The file may be DER, PEM, OpenSSH, age, JWK or bare base64, and may
// have been quoted or escaped on its way through a secret store.
import {
  createPrivateKey,
  createPublicKey,
  createSecretKey,
  getCipherInfo,
  type JsonWebKey,
} from "node:crypto";
import type * as zlib from "node:zlib";
import { attempt, EstreamError } from "../errors.js";
import { lazyRequire } from "../runtime.js";
import { decodeTextFile, textToBytes } from "../text/bytes.js";
import { findDerKeys } from "./der.js";
import { KEY_IN_COMMENT, type KeyPiece, otherText, readKeyText } from "./key-text.js";
import { findAgeKeys, type Found, fromBase64, keyOrDamaged } from "./key.js";
import { findSshKey, SSH_TYPE, withoutRevoked } from "./ssh.js";

export const MAX_KEY_FILE = 1 << 20;

/**
 * How many layers of base64 we decode in search of a key. Secret stores encode a key file as base64
 * or JSON, and sometimes encode the result again.
 */
const MAX_WRAPPINGS = 3;

const PEM_BEGIN = /-{4,5} ?BEGIN\s+([A-Z0-9\s]{1,60}?) ?-{4,5}/;
const PEM_END = /-{4,5} ?END\s/;
const PEM_START = /(?=-{4} ?BEGIN\s)/;
const PEM_CIPHER = /Proc-Type:\s*4,\s*ENCRYPTED[\s>]*DEK-Info:\s*([\w-]+),\s*/i;

const LIKE_A_KEY = /^[^"]*[A-Za-z0-9+/]{48}|^\s*(age1|ssh-|AAAA)/i;
const WELL_BEGUN = new RegExp(`\\bage1\\w{20}|AGE-SECRET-KEY-|\\b${SSH_TYPE.source}`);
const MAX_SUSPECT_LINES = 64;

/** Formats that we recognize but cannot use: a pattern, a description for messages, and a hint. */
const FOREIGN_KEYS: [RegExp, string, string?][] = [
  [
    /AGE-PLUGIN-|\bage1(?!pq1)[a-z0-9]{1,19}1[a-z0-9]{20}/,
    "an age plugin's key",
    "let age use it: --wrap-command 'age -r KEY', and --unwrap-command 'age -d -i FILE'",
  ],
  [
    /^age-encryption\.org\/v1|BEGIN AGE ENCRYPTED/,
    "a file that age has encrypted",
    "if it holds a key, decrypt it with: age -d FILE",
  ],
  [
    /BEGIN PGP /,
    "a PGP key",
    "let gpg use it: --wrap-command 'gpg -e -r NAME', and --unwrap-command 'gpg -d'",
  ],
  [
    /PuTTY-User-Key-File/,
    "a PuTTY key",
    "convert it with: puttygen FILE -O private-openssh -o key",
  ],
];

/** Returns the keys in a binary OpenSSH or DER key file, or an empty list if `bytes` is neither. */
export function findBinary(bytes: Buffer): Found[] {
  const ssh = findSshKey(bytes);
  return ssh ? [ssh] : findDerKeys(bytes);
}

function parsePem(label: string, body: string): Found[] {
  const cipher = PEM_CIPHER.exec(body);
  if (cipher) {
    // A pasted key may have lost its line ends. Then only the cipher's IV length tells us where the
    // IV in the header stops and the base64 body starts.
    const ivDigits = 2 * (getCipherInfo(cipher[1])?.ivLength ?? 0);
    if (ivDigits === 0) return [{ kind: "other", what: "a key protected by an unknown cipher" }];
    const rest = body.slice(cipher.index + cipher[0].length);
    const lines = fromBase64(rest.slice(ivDigits))
      .toString("base64")
      .replace(/.{64}(?!$)/g, "$&\n");
    const headers = `Proc-Type: 4,ENCRYPTED\nDEK-Info: ${cipher[1]},${rest.slice(0, ivDigits)}\n`;
    const key = `-----BEGIN ${label}-----\n${headers}\n${lines}\n-----END ${label}-----\n`;
    return [{ kind: "protected", unlock: (passphrase) => createPrivateKey({ key, passphrase }) }];
  }
  // An SSH2 block (RFC 4716) may begin with comment headers. We skip them by searching for "AAAA",
  // with which the base64 of every SSH key starts.
  const base64 = label.startsWith("SSH2") ? body.slice(body.search(/AAAA[B-Z]/)) : body;
  const found = findBinary(fromBase64(base64.replaceAll("-", "")));
  return found.length > 0 ? found : [{ kind: "damaged", what: `${label} block` }];
}

/**
 * Returns the keys in the PEM block in `part`. The caller has split the text so that `part` holds
 * at most one block.
 */
function findPemKeys(part: string): Found[] {
  const begin = PEM_BEGIN.exec(part);
  if (!begin) return [];
  const label = begin[1].replace(/\s+/g, " ");
  if (label.endsWith("REQUEST")) return [{ kind: "other", what: "a certificate request" }];
  if (!/(KEY|CERTIFICATE)$/.test(label)) return [];
  return parsePem(label, part.slice(begin.index + begin[0].length).split(PEM_END, 1)[0]);
}

function parseJwk(key: JsonWebKey): Found {
  if (key.kty === "oct") return { kind: "other", what: "a symmetric JWK" };
  const create = key.d === undefined ? createPublicKey : createPrivateKey;
  return keyOrDamaged("JWK", () => create({ key, format: "jwk" }));
}

function findJwks(text: string): Found[] {
  if (!text.includes("kty")) return [];
  const bare = text.replace(/\\{1,8}(?=["/])/g, "");
  return Array.from(bare.matchAll(/\{[^{}]*\}/g), ([object]) => object)
    .filter((object) => object.includes('"kty"'))
    .map((object) => attempt(() => JSON.parse(object.replace(/\s/g, "")) as JsonWebKey))
    .map((jwk) => (jwk ? parseJwk(jwk) : { kind: "damaged", what: "JWK" }));
}

/**
 * Finds keys in base64 that has no PEM markers. The base64 may be in quotes, be assigned to a
 * variable, or stand between comment lines. `wrappings` counts the layers decoded so far.
 */
function findBase64(text: string, wrappings: number): Found[] {
  const keysIn = (base64: string): Found[] => find(fromBase64(base64), wrappings + 1);
  // A run is one or more long words of base64, followed by at most one short word, which is the
  // last line of the encoded data.
  const runs = text.match(/(?:[\w+/\\-]{40,}\s*)+[\w+/\\-]*/g) ?? [];
  const found = runs.flatMap((run) => {
    const lineByLine = run.split(/\s+/).filter((word) => word.length > 300);
    return (lineByLine.length > 1 ? lineByLine : [run]).flatMap(keysIn);
  });
  return found.length > 0 ? found : keysIn(text);
}

/**
 * Returns the keys in one piece of a key file, keeping PEM blocks in the file's order. The order
 * matters because MinIO's Go package reads only an archive's first recipient.
 */
function findInOrder(piece: KeyPiece): Found[] {
  if (typeof piece !== "string") return [piece];
  const finders = [findPemKeys, findJwks, findAgeKeys];
  return piece.split(PEM_START).flatMap((part) => finders.flatMap((finder) => finder(part)));
}

function find(bytes: Buffer, wrappings: number): Found[] {
  const binary = findBinary(bytes);
  if (binary.length > 0) return binary;
  const keyText = readKeyText(decodeTextFile(bytes));
  const found = keyText.pieces.flatMap(findInOrder);
  const text = otherText(keyText);
  for (const [pattern, what, hint] of FOREIGN_KEYS) {
    if (pattern.test(text)) found.push({ kind: "other", what, hint });
  }
  if (found.length === 0) found.push(...(text.match(LEGACY_KEY) ?? []).map(parseLegacyKey));
  if (found.length === 0 && !keyText.hasCommentedPem && wrappings < MAX_WRAPPINGS) {
    found.push(...findBase64(text, wrappings));
  }
  if (keyText.hasIgnoredKey)
    found.push({ kind: "other", what: KEY_IN_COMMENT, isLikelyMistake: true });
  return found;
}

/**
 * Reports the lines that are probably mistyped keys. A line is reported if it looks like a key, yet
 * the file yields the same kinds of items when that line is removed.
 */
function mistypedLines(bytes: Buffer, found: Found[]): Found[] {
  const kindsIn = (items: Found[]): string => items.map(({ kind }) => kind).join();
  if (findBinary(bytes).length > 0) return [];
  const lines = decodeTextFile(bytes).split(/(?<=\n|\r(?!\n))/);
  let inPem = false;
  const suspects = [...lines.keys()].filter((at) => {
    const [code] = lines[at].split("#", 1);
    const isOutside = !inPem && !PEM_BEGIN.test(code);
    inPem = !isOutside && !PEM_END.test(code);
    return (
      isOutside &&
      LIKE_A_KEY.test(code.replace(/\b[0-9a-f]{48,}\b/gi, "")) &&
      !WELL_BEGUN.test(code)
    );
  });
  return suspects
    .slice(0, MAX_SUSPECT_LINES)
    .filter(
      (at) => kindsIn(find(textToBytes(lines.toSpliced(at, 1).join("")), 0)) === kindsIn(found),
    )
    .map((at) => ({
      kind: "other",
      what: `line ${at + 1}, which looks like a mistyped key`,
      isLikelyMistake: true,
    }));
}

/**
 * Returns everything in a key file that is or resembles a key, including damaged keys and formats
 * that we cannot use. Throws `bad-key` if the file is larger than 1 MiB.
 */
export function findKeys(bytes: Buffer): Found[] {
  if (bytes.length > MAX_KEY_FILE) {
    throw new EstreamError("bad-key", "it is larger than 1 MiB, which is too large for a key file");
  }
  const found = find(bytes, 0);
  return withoutRevoked(found.length > 0 ? [...found, ...mistypedLines(bytes, found)] : found);
}

const LEGACY_KEY = /(?<![\w+/=])[0-9a-f]{72}(?![\w+/=])/gi;

const loadZlib = lazyRequire<typeof zlib>("node:zlib");

/**
 * Returns the CRC-32 of `bytes`, little endian. We take it from the trailer of a gzip file, because
 * early versions of Node 20 have no `zlib.crc32`.
 */
function crc32(bytes: Buffer): Buffer {
  return loadZlib().gzipSync(bytes).subarray(-8, -4);
}

/**
 * Parses the key of an older MinIO dump. Its 72 hex digits are a CRC-32 of the 32 key bytes,
 * followed by those bytes.
 */
function parseLegacyKey(hex: string): Found {
  const bytes = Buffer.from(hex, "hex");
  const secret = bytes.subarray(4);
  if (crc32(secret).equals(bytes.subarray(0, 4))) {
    return { kind: "key", key: createSecretKey(secret) };
  }
  return { kind: "damaged", what: "72-digit dump key (its check digits do not match)" };
}
