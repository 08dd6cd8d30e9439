// Selects, from the items found in a key file, the keys that can be used to encrypt, decrypt, sign
// or verify. If there is no such key, the error says what the file holds instead.
import { KeyObject } from "node:crypto";
import { EstreamError } from "../errors.js";
import { MAX_RSA_BITS } from "../format/blocks.js";
import { findKeys } from "./find.js";
import { fingerprint, type Found, isPrivate, keyType, publicHalf } from "./key.js";
import { spellingsOf, wrongPassphraseError } from "./kinds/passphrase.js";

export const MIN_RSA_BITS = 2048;

/**
 * The purpose for which a key is loaded. For `encrypt` and `verify`, a private key is accepted and
 * its public half is used.
 */
export type KeyUse = "encrypt" | "decrypt" | "sign" | "verify";

const NEEDED: Record<KeyUse, string> = {
  encrypt: `an age or Ed25519 public key, or an RSA one of ${MIN_RSA_BITS} bits or more`,
  decrypt: "an RSA, age or Ed25519 private key",
  sign: `an Ed25519 private key, or an RSA one of ${MIN_RSA_BITS} bits or more`,
  verify: `an Ed25519 public key, or an RSA one of ${MIN_RSA_BITS} bits or more`,
};

const SIGNING_TYPES = ["rsa", "ed25519"];
const ENCRYPTING_TYPES = [...SIGNING_TYPES, "x25519", "pq"];

const TYPE_NAMES: Record<string, string> = {
  dsa: "a DSA",
  dh: "a DH",
  x25519: "an age",
  pq: "a post-quantum age",
};

/** The error for a file that holds no key, or no key of the type that is needed. */
export class NoSuitableKey extends EstreamError {}

/** Describes an item in a key file that cannot be used for the purpose at hand. */
export interface UnsuitableItem {
  what: string;
  hint?: string;
  /**
   * True if the file's author probably meant the item to be a usable key, as with a mistyped key.
   */
  isLikelyMistake?: boolean;
}

function whyUnsuitable(key: KeyObject, use: KeyUse): UnsuitableItem | undefined {
  const signing = use === "sign" || use === "verify";
  const hint = `make one with: estream keygen ${signing ? "--type ed25519 " : ""}-o KEY`;
  const type = keyType(key);
  if (type === "secret") {
    const fits = use === "decrypt" && key.symmetricKeySize === 32;
    return fits ? undefined : { what: "the key of an older MinIO dump", hint };
  }
  if (!(signing ? SIGNING_TYPES : ENCRYPTING_TYPES).includes(type)) {
    return { what: `${TYPE_NAMES[type] ?? `an ${type.toUpperCase()}`} key`, hint };
  }
  if (!isPrivate(key) && (use === "decrypt" || use === "sign")) {
    return {
      what: "a public key",
      hint: "give its private half; for a key from keygen, that is the file without .pub",
    };
  }
  if (type !== "rsa") return undefined;
  const { modulusLength: bits = 0, publicExponent = 0n } = key.asymmetricKeyDetails ?? {};
  if (bits > MAX_RSA_BITS)
    return { what: `a ${bits}-bit RSA key, past ${MAX_RSA_BITS} bits`, hint };
  if (bits < MIN_RSA_BITS && use !== "decrypt") return { what: `a ${bits}-bit RSA key`, hint };
  // RSA with an exponent of 1 does not encrypt at all, so the data key would be readable by anyone.
  if (publicExponent < 3n) return { what: "an RSA key with an unsafe exponent", hint };
  return undefined;
}

/**
 * Returns `found` without the certificates that issued another certificate in it. When a file holds
 * a certificate chain, only its owner is meant as a recipient, and not the authorities.
 */
export function withoutIssuers(found: Found[]): Found[] {
  const certificates = found.flatMap((item) => (item.kind === "key" && item.certificate) || []);
  return found.filter((item) => {
    const candidate = item.kind === "key" ? item.certificate : undefined;
    if (candidate === undefined) return true;
    return !certificates.some(
      (other) => other.issuer === candidate.subject && other.subject !== candidate.subject,
    );
  });
}

/**
 * Marks Ed25519 keys as unusable for encryption if the file also holds an RSA key. In such a file
 * the Ed25519 key is meant for signing, and must not become a recipient. Keys in SSH format are
 * exempt.
 */
function withoutSigningKeys(found: Found[]): Found[] {
  const hasType = (item: Found, type: string): boolean =>
    item.kind === "key" && keyType(item.key) === type;
  if (!found.some((item) => hasType(item, "rsa"))) return found;
  return found.map((item) =>
    hasType(item, "ed25519") && !("isSsh" in item)
      ? { kind: "other", what: "an Ed25519 key" }
      : item,
  );
}

function wantsPublicHalf(use: KeyUse): boolean {
  return use === "encrypt" || use === "verify";
}

/** Returns whether the item must be decrypted with a passphrase before it can serve for `use`. */
export function needsPassphrase(item: Found, use: KeyUse): boolean {
  return item.kind === "protected" && !(item.publicKey && wantsPublicHalf(use));
}

function keyOf(
  item: Found,
  use: KeyUse,
  passphrase: Buffer | undefined,
): KeyObject | UnsuitableItem {
  switch (item.kind) {
    case "key":
      return item.key;
    case "other":
      return item;
    case "damaged":
      throw new EstreamError("bad-key", `found a damaged or incomplete ${item.what}`);
  }
  if (item.publicKey && !needsPassphrase(item, use)) return item.publicKey;
  if (passphrase === undefined) {
    throw new EstreamError("bad-key", "the key is protected, and no passphrase was given");
  }
  for (const spelling of spellingsOf(passphrase)) {
    try {
      return item.unlock(spelling);
    } catch (error) {
      if (error instanceof EstreamError) throw error;
    }
  }
  throw wrongPassphraseError(passphrase);
}

export function distinctKeys(keys: KeyObject[]): KeyObject[] {
  if (keys.length < 2) return keys;
  const identify = (key: KeyObject): unknown =>
    key.type === "secret" ? key.export().toString("hex") : fingerprint(key);
  return [...new Map(keys.map((key) => [identify(key), key])).values()];
}

/**
 * Returns the distinct keys in `found` that suit `use`, and calls `onSkip` for each unsuitable
 * item. Throws `NoSuitableKey` if no key suits, and `bad-key` if a key is damaged or its passphrase
 * is missing or wrong.
 */
export function selectKeys(
  found: Found[],
  use: KeyUse,
  passphrase?: Buffer,
  onSkip?: (item: UnsuitableItem) => void,
): KeyObject[] {
  const keys: KeyObject[] = [];
  const unsuitable: UnsuitableItem[] = [];
  for (const item of withoutIssuers(use === "encrypt" ? withoutSigningKeys(found) : found)) {
    const key = keyOf(item, use, passphrase);
    const problem = "what" in key ? key : whyUnsuitable(key, use);
    if (problem) unsuitable.push(problem);
    else keys.push(key as KeyObject);
  }
  if (keys.length === 0) {
    const { what, hint } = unsuitable.at(0) ?? {
      what: "no key",
      hint: "estream reads PEM, DER, base64, OpenSSH, age, JWK and X.509 certificates",
    };
    throw new NoSuitableKey("bad-key", `found ${what}; what is needed is ${NEEDED[use]}`, { hint });
  }
  for (const skipped of unsuitable) onSkip?.(skipped);
  return distinctKeys(wantsPublicHalf(use) ? keys.map(publicHalf) : keys);
}

/** A key, or the contents of a key file in any form that `loadKeys` reads. */
export type KeyInput = KeyObject | string | Uint8Array;

export type KeyInputs = KeyInput | readonly KeyInput[];

const warnedOf = new Set<string>();

function parseKeys(contents: string | Uint8Array, use: KeyUse, passphrase?: Buffer): KeyObject[] {
  if (typeof contents !== "string" && !(contents instanceof Uint8Array)) {
    throw new EstreamError("usage", "a key must be a KeyObject, or a key file's text or bytes");
  }
  return selectKeys(
    findKeys(Buffer.from(contents)),
    use,
    passphrase,
    ({ what, isLikelyMistake }) => {
      if (use !== "encrypt" || !isLikelyMistake || warnedOf.has(what)) return;
      warnedOf.add(what);
      process.emitWarning(`estream left out ${what}`);
    },
  );
}

/**
 * Reads every key that suits `use` from the contents of a key file: PKCS#1, PKCS#8, SPKI, X.509,
 * OpenSSH, age or JWK, as PEM, DER or base64. Throws `bad-key` if there is none.
 */
export function loadKeys(
  contents: string | Uint8Array,
  use: KeyUse,
  options: { passphrase?: string | Uint8Array } = {},
): KeyObject[] {
  const passphrase = options.passphrase === undefined ? undefined : Buffer.from(options.passphrase);
  const keys = parseKeys(contents, use, passphrase);
  // The caller expects public keys and may publish them. We cannot derive the public half of a
  // post-quantum key synchronously, so we refuse that key rather than return it.
  if (use === "encrypt" && keys.some(isPrivate)) {
    throw new EstreamError("bad-key", "found a post-quantum private key; give its public half");
  }
  return keys;
}

/**
 * Returns the SHA-256 of a key's public half, in hex. The hashed encoding is PKCS#1 DER for RSA,
 * and SPKI DER for Ed25519 and X25519. Throws `bad-key` unless the input holds exactly one key.
 */
export function fingerprintOf(key: KeyInput): string {
  // We skip the check of an RSA key's size, because an old archive may have been encrypted for a
  // key that is too small for new ones.
  const isRsa = key instanceof KeyObject && key.asymmetricKeyType === "rsa";
  const keys = isRsa ? [key] : requireKeys(key, "encrypt");
  if (keys.length === 1) return fingerprint(keys[0]);
  throw new EstreamError(
    "bad-key",
    `found ${keys.length} keys, but a fingerprint needs exactly one`,
  );
}

/**
 * Converts the keys that a caller of the library passed into distinct KeyObjects. Throws if an
 * input holds no key that suits `use`.
 */
export function resolveKeys(inputs: KeyInputs | undefined, use: KeyUse): KeyObject[] {
  const list: KeyInput[] = inputs === undefined ? [] : [inputs].flat();
  return distinctKeys(
    list.flatMap((key) =>
      key instanceof KeyObject ? selectKeys([{ kind: "key", key }], use) : parseKeys(key, use),
    ),
  );
}

/**
 * Like `resolveKeys`, but throws a usage error if there is no key. Use it where an empty list would
 * silently turn off encryption or a signature check.
 */
export function requireKeys(inputs: KeyInputs, use: KeyUse): KeyObject[] {
  const keys = resolveKeys(inputs, use);
  if (keys.length === 0) throw new EstreamError("usage", `no key was given to ${use} with`);
  return keys;
}
