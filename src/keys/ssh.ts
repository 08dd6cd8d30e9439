// Parses OpenSSH keys: private key files, public keys, and lines of authorized_keys or known_hosts.
import {
  createDecipheriv,
  createPrivateKey,
  createPublicKey,
  type DecipherGCM,
  type KeyObject,
} from "node:crypto";
import NodeRSA from "node-rsa";
import { attempt, EstreamError } from "../errors.js";
import { loadBcryptPackage } from "../package-files.js";
import { startsWith } from "../text/bytes.js";
import { fingerprint, type Found, fromBase64, keyOrDamaged } from "./key.js";

const PRIVATE_MAGIC = Buffer.from("openssh-key-v1\0");
/**
 * The header of an OpenSSH private key file that has no passphrase. Its fields say: no cipher, no
 * key derivation function (KDF), empty KDF options, and one key.
 */
const UNPROTECTED_HEAD = Buffer.from(
  "openssh-key-v1\0\0\0\0\x04none\0\0\0\x04none\0\0\0\0\0\0\0\x01",
);
const CIPHER = /^aes(128|192|256)-(ctr|cbc|gcm)(?:@openssh\.com)?$/;
const KEY_TYPE = /^(ssh|ecdsa|sk)-[\w@.-]+$/;

/**
 * The signature of bcrypt-pbkdf's function. It takes the passphrase, the salt and the output
 * buffer, each followed by its length, and then the number of rounds.
 */
type Pbkdf = (...args: [Buffer, number, Buffer, number, Buffer, number, number]) => void;

/**
 * Returns a function that reads the next length-prefixed string from `bytes`, after skipping `skip`
 * bytes. That function throws if the string runs past the end.
 */
function stringReader(bytes: Buffer, start = 0): (skip?: number) => Buffer {
  let at = start;
  return (skip = 0) => {
    const from = at + skip + 4;
    at = from + bytes.readUInt32BE(at + skip);
    if (at > bytes.length) throw new RangeError("cut short");
    return bytes.subarray(from, at);
  };
}

/** Returns `bytes` with a 4-byte length in front, which is how SSH encodes a string. */
export function sshString(bytes: Buffer): Buffer {
  const length = Buffer.alloc(4);
  length.writeUInt32BE(bytes.length);
  return Buffer.concat([length, bytes]);
}

function convertRsa(text: string, half: "public" | "private"): KeyObject {
  const pem = new NodeRSA(text, `openssh-${half}`).exportKey(`pkcs1-${half}-pem`);
  return half === "public" ? createPublicKey(pem) : createPrivateKey(pem);
}

function ed25519Jwk(point: Buffer): { kty: string; crv: string; x: string } {
  return { kty: "OKP", crv: "Ed25519", x: point.toString("base64url") };
}

function otherType(type: string): Found {
  return { kind: "other", what: `an OpenSSH ${type.startsWith("ecdsa") ? "EC" : type} key` };
}

function publicKey(blob: Buffer): Found | undefined {
  const next = stringReader(blob);
  const type = attempt(() => next().toString("latin1"));
  if (type === undefined || !KEY_TYPE.test(type)) return undefined;
  if (type !== "ssh-rsa" && type !== "ssh-ed25519") return otherType(type);
  return keyOrDamaged("OpenSSH public key", () => {
    const first = next();
    if (type === "ssh-ed25519") return createPublicKey({ key: ed25519Jwk(first), format: "jwk" });
    // We read the modulus only to check that it is complete. node-rsa would accept a truncated
    // modulus as a smaller key.
    next();
    return convertRsa(`ssh-rsa ${blob.toString("base64")}`, "public");
  });
}

/**
 * Parses the decrypted private section of a key file, `secrets`. node-rsa needs a whole file, so an
 * RSA key is rebuilt from `head`, which is the part of an unprotected file before that section.
 */
function readSecrets(type: string, head: Buffer, secrets: Buffer): KeyObject {
  if (secrets.readUInt32BE(0) !== secrets.readUInt32BE(4)) throw new RangeError("bad check");
  if (type === "ssh-rsa") {
    const label = "OPENSSH PRIVATE KEY-----";
    const base64 = Buffer.concat([head, sshString(secrets)]).toString("base64");
    return convertRsa(`-----BEGIN ${label}\n${base64}\n-----END ${label}`, "private");
  }
  const next = stringReader(secrets, 8);
  const [, point, pair] = [next(), next(), next()];
  const key = { ...ed25519Jwk(point), d: pair.toString("base64url", 0, 32) };
  return createPrivateKey({ key, format: "jwk" });
}

/**
 * Returns a function that decrypts the private section of a key file with a passphrase, or
 * undefined if we do not support the cipher.
 */
function decrypterFor(
  cipher: string,
  kdfOptions: Buffer,
  tag: Buffer,
): ((secrets: Buffer, passphrase: Buffer) => Buffer) | undefined {
  const [, bits, mode] = CIPHER.exec(cipher) ?? [];
  if (!mode) return undefined;
  const salt = stringReader(kdfOptions)();
  const rounds = kdfOptions.readUInt32BE(4 + salt.length);
  return (secrets, passphrase) => {
    const keySize = Number(bits) / 8;
    const derived = Buffer.alloc(keySize + (mode === "gcm" ? 12 : 16));
    const { pbkdf } = (attempt(loadBcryptPackage) ?? {}) as { pbkdf?: Pbkdf };
    if (!pbkdf)
      throw new EstreamError("bad-key", "a protected OpenSSH key needs the package bcrypt-pbkdf");
    pbkdf(passphrase, passphrase.length, salt, salt.length, derived, derived.length, rounds);
    const [key, iv] = [derived.subarray(0, keySize), derived.subarray(keySize)];
    const decipher = createDecipheriv(`aes-${bits}-${mode}`, key, iv).setAutoPadding(false);
    if (mode === "gcm") (decipher as DecipherGCM).setAuthTag(tag);
    return Buffer.concat([decipher.update(secrets), decipher.final()]);
  };
}

function privateKey(blob: Buffer): Found {
  const next = stringReader(blob, PRIVATE_MAGIC.length);
  const [cipher, , kdfOptions, publicBlob, secrets] = [next(), next(), next(), next(4), next()];
  const type = stringReader(publicBlob)().toString("latin1");
  if (!KEY_TYPE.test(type)) throw new RangeError("no key type");
  if (type !== "ssh-rsa" && type !== "ssh-ed25519") return otherType(type);
  const head = Buffer.concat([UNPROTECTED_HEAD, sshString(publicBlob)]);
  if (cipher.toString() === "none") return { kind: "key", key: readSecrets(type, head, secrets) };

  const secretsEnd = secrets.byteOffset - blob.byteOffset + secrets.length;
  const decrypt = decrypterFor(
    cipher.toString(),
    kdfOptions,
    blob.subarray(secretsEnd, secretsEnd + 16),
  );
  if (!decrypt) {
    const hint =
      "make a copy that uses the default cipher: cp KEY copy && ssh-keygen -p -Z aes256-ctr -f copy";
    return { kind: "other", what: "an OpenSSH key protected by an unusual cipher", hint };
  }
  const shown = publicKey(publicBlob);
  if (shown?.kind !== "key") throw new RangeError("no public key");
  const unlock = (passphrase: Buffer): KeyObject =>
    readSecrets(type, head, decrypt(secrets, passphrase));
  return { kind: "protected", publicKey: shown.key, unlock };
}

/**
 * Parses an OpenSSH public or private key from its binary form, after base64 decoding. Returns
 * undefined if `blob` is not an OpenSSH key.
 */
export function findSshKey(blob: Buffer): Found | undefined {
  const found: Found | undefined = startsWith(blob, PRIVATE_MAGIC)
    ? (attempt(() => privateKey(blob)) ?? { kind: "damaged", what: "OpenSSH private key" })
    : publicKey(blob);
  return found?.kind === "key" ? { ...found, isSsh: true } : found;
}

// The code below parses lines of authorized_keys and known_hosts. sshd(8) defines their form as
// "[@marker] [options or hosts] type base64 [comment]".

export const SSH_TYPE = /(?:ssh|ecdsa|sk)-[\w@.-]{1,60}\s+(?=AAAA)/;

const WITH_VALUE = "command|environment|expiry-time|from|permit(?:listen|open)|principals|tunnel";
const WITHOUT_VALUE =
  "cert-authority|restrict|(?:no-)?(?:pty|user-rc|\\w{1,9}-(?:forwarding|required))";
/** Matches the start of an authorized_keys option, in upper or lower case, as sshd does. */
export const OPTION_NAME = new RegExp(`(?:(?:${WITH_VALUE})="|(?:${WITHOUT_VALUE})[,\\s])`, "i");
/**
 * Matches an option with a quoted value, such as `command="..."`. As in sshd, a backslash in the
 * value escapes a quote and nothing else.
 */
export const QUOTED_OPTION = new RegExp(
  `(?<![\\w-])(?:${WITH_VALUE})="(?:[^"\\n]|(?<=\\\\)")*(?:"|(?![^\\n]))`,
  "i",
);
export const AUTHORITY = /(?<![\w./-])(?:cert-authority|@revoked)(?![\w./-])/i;

const MAX_WORDS = 64;

function wholeKey(base64: string): Found | undefined {
  const found = findSshKey(fromBase64(base64));
  return found?.kind === "damaged" ? undefined : found;
}

/**
 * Parses the SSH key whose base64 starts `text`. A mail program may have broken the base64 into
 * several words, so we join further words if they complete the key exactly. Returns the key, and
 * the position in `text` where its last word starts.
 */
export function readSshKey(text: string, repair: (word: string) => string): [Found, number] {
  const words = /[^\s#]+|#/g;
  let base64 = "";
  for (let count = 0, word; count < MAX_WORDS && (word = words.exec(text)); count++) {
    if (word[0] === "#") break;
    base64 += /^[\w+/\\]*/.exec(repair(word[0]))![0].replaceAll("\\", "");
    const found = wholeKey(base64);
    if (!found) continue;
    if (count > 0 && wholeKey(base64.slice(0, -1))) break;
    return [found, word.index];
  }
  return [{ kind: "damaged", what: "OpenSSH public key" }, 0];
}

/**
 * Returns `key` unchanged, or an unusable item if its line marks it as revoked or as a certificate
 * authority's key. `options` is the text before the key on its line, without quoted values.
 */
export function applyOptions(key: Found, options: string): Found {
  if (!AUTHORITY.test(options)) return key;
  const revokes = /@revoked/i.test(options) && key.kind === "key" ? key.key : undefined;
  return { kind: "other", what: "an SSH authority's or revoked key", revokes };
}

/**
 * Returns `found` without the SSH keys that some line marks `@revoked`, even if another line lists
 * the same key normally.
 */
export function withoutRevoked(found: Found[]): Found[] {
  const revoked = found.flatMap((item) => (item.kind === "other" && item.revokes) || []);
  if (revoked.length === 0) return found;
  const prints = new Set(revoked.map(fingerprint));
  return found.filter(
    (item) => item.kind !== "key" || !item.isSsh || !prints.has(fingerprint(item.key)),
  );
}
