// age's keys as text. Node has no type for a post-quantum one, so that is a secret KeyObject which
// holds the text.
import { createPrivateKey, createPublicKey, createSecretKey, type KeyObject } from "node:crypto";
import { bech32 } from "@scure/base";
import { ownCopy } from "../text/bytes.js";
import { type Found, keyOrDamaged } from "./key.js";

const X25519_PKCS8 = Buffer.from("302e020100300506032b656e04220420", "hex");

/** Each prefix, and how many characters follow it. */
const FORMS = new Map([
  ["age1", 58],
  ["age1pq1", 1952],
  ["AGE-SECRET-KEY-1", 58],
  ["AGE-SECRET-KEY-PQ-1", 58],
]);
/** A recipient starts a word, or follows another one whose line end is missing. */
const KEY_START =
  /(?=age1)(?:\b|(?<=[a-z0-9]{58}))(age1(?:pq1)?)(?=[02-9ac-hj-np-z]{20})|(AGE-SECRET-KEY-(?:PQ-)?1)/g;

function encode(prefix: string, bytes: Buffer): string {
  const text = bech32.encode(prefix.toLowerCase(), bech32.toWords(bytes), false);
  return prefix.startsWith("AGE") ? text.toUpperCase() : text;
}

function decode(text: string): Buffer {
  return ownCopy(bech32.fromWords(bech32.decode(text, false).words));
}

export function isPostQuantum(key: KeyObject): boolean {
  return (
    key.type === "secret" &&
    key.symmetricKeySize !== 32 &&
    /^(age1pq1|AGE-SECRET-KEY-PQ-1)/.test(ageText(key))
  );
}

/** "rsa", "ed25519", "x25519" or "pq" for the keys that we use. */
export function keyType(key: KeyObject): string {
  return key.asymmetricKeyType ?? (isPostQuantum(key) ? "pq" : "secret");
}

export function isPrivate(key: KeyObject): boolean {
  return isPostQuantum(key) ? ageText(key).startsWith("AGE") : key.type !== "public";
}

/** The bytes of an X25519, Ed25519 or post-quantum key. */
export function rawKey(key: KeyObject): Buffer {
  if (key.type === "secret") return decode(ageText(key));
  const { d, x = "" } = key.export({ format: "jwk" });
  return Buffer.from(d ?? x, "base64url");
}

export function ageText(key: KeyObject): string {
  if (key.type === "secret") return key.export().toString("latin1");
  return encode(key.type === "public" ? "age" : "AGE-SECRET-KEY-", rawKey(key));
}

export function postQuantumRecipient(bytes: Buffer): KeyObject {
  return parseAgeKey(encode("age1pq", bytes));
}

export function parseAgeKey(text: string): KeyObject {
  const bytes = decode(text);
  if (/^age1pq1|-PQ-1/.test(text)) return createSecretKey(text, "latin1");
  if (text.startsWith("AGE")) {
    return createPrivateKey({
      key: Buffer.concat([X25519_PKCS8, bytes]),
      format: "der",
      type: "pkcs8",
    });
  }
  const key = { kty: "OKP", crv: "X25519", x: bytes.toString("base64url") };
  return createPublicKey({ key, format: "jwk" });
}

/** A key has a fixed length and a checksum, so it is found even when wrapped or run into other text. */
export function findAgeKeys(text: string): Found[] {
  return Array.from(text.matchAll(KEY_START), ({ 0: prefix, index }) => {
    const length = prefix.length + FORMS.get(prefix)!;
    const joined = text.slice(index, index + 3 * length).replace(/[\s>\\]/g, "");
    return keyOrDamaged("age key", () => parseAgeKey(joined.slice(0, length)));
  });
}
