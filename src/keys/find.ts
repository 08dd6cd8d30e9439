// Finds the keys in a file, however it was saved.
import { createPrivateKey, createPublicKey, getCipherInfo, type JsonWebKey } from "node:crypto";
import { EstreamError } from "../errors.js";
import { decodeTextFile } from "../text/decode.js";
import { findAgeKeys } from "./age-keys.js";
import { findDerKeys } from "./der.js";
import { attempt, type Found, keyOrDamaged } from "./found.js";
import { LEGACY_KEY, parseLegacyKey } from "./legacy.js";
import { findSshKey } from "./ssh.js";

export const MAX_KEY_FILE = 1 << 20;

/** Secret stores wrap a key file in base64 or JSON, and sometimes wrap that again. */
const MAX_WRAPPINGS = 3;

const PEM_BEGIN = /-{4,5} ?BEGIN\s+([A-Z0-9\s]{1,60}?) ?-{4,5}/;
const PEM_END = /-{4,5} ?END\s/;
const PEM_START = /(?=-{4} ?BEGIN\s)/;
const PEM_COMMENTED_OUT = /^[ \t]*#+[ \t]*-{4,5} ?BEGIN\s[^]*?(?:-{4} ?END\s|(?![^]))/gm;
const PEM_CIPHER = /Proc-Type:\s*4,\s*ENCRYPTED[\s>]*DEK-Info:\s*([\w-]+),\s*/i;
/** Where flattening has put an age identity on the line of age-keygen's comment. */
const AFTER_AGE_COMMENT = /(public key: *age1[a-z0-9]{58,1955})[ \t]*(?=AGE-SECRET-KEY-)/g;
const SSH_TYPE = /(?:ssh|ecdsa|sk)-[\w@.-]{1,60}\s+(?=AAAA)/;

const ONE_LINE_KEY = /\sAAAA[B-Z]|\bage1|AGE-SECRET-KEY-/;
/** In authorized_keys and known_hosts. */
const NOT_A_USER = /^[ \t]*(@revoked|\S{0,200}cert-authority).*$/gm;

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

/** Undoes what JSON, shells, URLs and word processors do to a pasted key. */
export function unescapeKeyText(text: string): string {
  const fromHex = (_: string, hex: string): string => String.fromCharCode(parseInt(hex, 16));
  return text
    .replace(/\\{1,8}u([0-9a-f]{4})/gi, fromHex)
    .replace(/\\{1,8}[nrt]/g, "\n")
    .replace(/%([0-9a-f]{2})/gi, fromHex)
    .replace(/&#x?(?:a|d|10|13);/gi, "\n")
    .replace(/[\u200b-\u200d\u2060\ufeff]/g, "");
}

function withoutComments(text: string): string {
  return text.replace(/^[ \t]*#.*$/gm, "").replace(/.+/g, (line) => {
    const code = line.split(/[ \t]#/, 1)[0];
    return ONE_LINE_KEY.test(code) ? code : line;
  });
}

function findBinary(bytes: Buffer): Found[] {
  const ssh = findSshKey(bytes);
  return ssh ? [ssh] : findDerKeys(bytes);
}

function fromBase64(text: string): Buffer {
  return Buffer.from(text.replace(/[^\w+/-]/g, ""), "base64");
}

function parsePem(label: string, body: string): Found[] {
  const cipher = PEM_CIPHER.exec(body);
  if (cipher) {
    // With the line ends gone, only the cipher tells where its IV stops and the base64 starts.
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
  // RFC 4716 puts comment headers first. Every SSH key's base64 starts with AAAA.
  const base64 = label.startsWith("SSH2") ? body.slice(body.search(/AAAA[B-Z]/)) : body;
  const found = findBinary(fromBase64(base64.replaceAll("-", "")));
  return found.length > 0 ? found : [{ kind: "damaged", what: `${label} block` }];
}

/** `part` holds at most one block. */
function findPemKeys(part: string): Found[] {
  const begin = PEM_BEGIN.exec(part);
  if (!begin) return [];
  const label = begin[1].replace(/\s+/g, " ");
  if (label.endsWith("REQUEST")) return [{ kind: "other", what: "a certificate request" }];
  if (!/(KEY|CERTIFICATE)$/.test(label)) return [];
  return parsePem(label, part.slice(begin.index + begin[0].length).split(PEM_END, 1)[0]);
}

function findSshLines(text: string): Found[] {
  return text.split(SSH_TYPE).slice(1).map(parseSshLine);
}

/** A mail program may have wrapped the line, so take further words until the key is whole. */
function parseSshLine(rest: string): Found {
  let base64 = "";
  for (const word of rest.split(/\s+/, 64)) {
    base64 += /^[\w+/=\\]*/.exec(word)?.[0];
    const found = findSshKey(fromBase64(base64));
    if (found && found.kind !== "damaged") return found;
  }
  return { kind: "damaged", what: "OpenSSH public key" };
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

/** Bare base64, perhaps quoted, assigned to a variable or between lines of comment. */
function findBase64(text: string, wrappings: number): Found[] {
  const keysIn = (base64: string): Found[] => find(fromBase64(base64), wrappings + 1);
  // Long words of base64, and the short one that may end them.
  const runs = text.match(/(?:[\w+/\\-]{40,}\s*)+[\w+/\\-]*/g) ?? [];
  const found = runs.flatMap((run) => {
    const lineByLine = run.split(/\s+/).filter((word) => word.length > 300);
    return (lineByLine.length > 1 ? lineByLine : [run]).flatMap(keysIn);
  });
  return found.length > 0 ? found : keysIn(text);
}

/** Order matters, because the Go package sees only the first recipient. */
function findInOrder(text: string): Found[] {
  // Flattening can put a live PEM block on a comment's line, so split before dropping comments.
  const parts = text.replace(AFTER_AGE_COMMENT, "$1\n").split(PEM_START).map(withoutComments);
  const finders = [findPemKeys, findSshLines, findJwks, findAgeKeys];
  return parts.flatMap((part) => finders.flatMap((finder) => finder(part)));
}

function find(bytes: Buffer, wrappings: number): Found[] {
  const binary = findBinary(bytes);
  if (binary.length > 0) return binary;
  // A key that is commented out has been withdrawn.
  const text = unescapeKeyText(decodeTextFile(bytes)).replace(PEM_COMMENTED_OUT, "");
  const found = findInOrder(text.replace(NOT_A_USER, ""));
  if (text.search(NOT_A_USER) >= 0)
    found.push({ kind: "other", what: "an SSH authority's or revoked key" });
  for (const [pattern, what, hint] of FOREIGN_KEYS) {
    if (pattern.test(text)) found.push({ kind: "other", what, hint });
  }
  if (found.length === 0) found.push(...(text.match(LEGACY_KEY) ?? []).map(parseLegacyKey));
  if (found.length > 0 || wrappings === MAX_WRAPPINGS) return found;
  return findBase64(withoutComments(text), wrappings);
}

export function findKeys(bytes: Buffer): Found[] {
  if (bytes.length > MAX_KEY_FILE) {
    throw new EstreamError("bad-key", "it is larger than 1 MiB, so it is no key file");
  }
  return find(bytes, 0);
}
