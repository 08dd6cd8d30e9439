// Picks the keys that suit a job out of all that a file holds, or says why none does.
import { KeyObject } from "node:crypto";
import { EstreamError } from "../errors.js";
import { MAX_RSA_BITS } from "../format/blocks.js";
import { findKeys } from "./find.js";
import { fingerprint, type Found, isPrivate, keyType, publicHalf } from "./key.js";
import { spellingsOf, wrongPassphraseError } from "./kinds/passphrase.js";

export const MIN_RSA_BITS = 2048;

/** What a key is wanted for. `encrypt` and `verify` take a private key's public half. */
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

/** A file holds no key, or none of the kind that is needed. */
export class NoSuitableKey extends EstreamError {}

export interface Misfit {
  what: string;
  hint?: string;
  /** It was probably meant to count. */
  isSlip?: boolean;
}

function misfit(key: KeyObject, use: KeyUse): Misfit | undefined {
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
      hint: "give its private half; from keygen, the file without .pub",
    };
  }
  if (type !== "rsa") return undefined;
  const { modulusLength: bits = 0, publicExponent = 0n } = key.asymmetricKeyDetails ?? {};
  if (bits > MAX_RSA_BITS)
    return { what: `a ${bits}-bit RSA key, past ${MAX_RSA_BITS} bits`, hint };
  if (bits < MIN_RSA_BITS && use !== "decrypt") return { what: `a ${bits}-bit RSA key`, hint };
  // With an exponent of 1, wrapping would leave the data key in the clear.
  if (publicExponent < 3n) return { what: "an RSA key with an unsafe exponent", hint };
  return undefined;
}

/** A chain's authorities must not become recipients along with its owner. */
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

/** Beside an RSA key, an Ed25519 one that is not SSH's is there to sign, and must not become a recipient. */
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

export function needsPassphrase(item: Found, use: KeyUse): boolean {
  return item.kind === "protected" && !(item.publicKey && wantsPublicHalf(use));
}

function keyOf(item: Found, use: KeyUse, passphrase: Buffer | undefined): KeyObject | Misfit {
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

export function selectKeys(
  found: Found[],
  use: KeyUse,
  passphrase?: Buffer,
  onSkip?: (misfit: Misfit) => void,
): KeyObject[] {
  const keys: KeyObject[] = [];
  const misfits: Misfit[] = [];
  for (const item of withoutIssuers(use === "encrypt" ? withoutSigningKeys(found) : found)) {
    const key = keyOf(item, use, passphrase);
    const problem = "what" in key ? key : misfit(key, use);
    if (problem) misfits.push(problem);
    else keys.push(key as KeyObject);
  }
  if (keys.length === 0) {
    const { what, hint } = misfits.at(0) ?? {
      what: "no key",
      hint: "estream reads PEM, DER, base64, OpenSSH, age, JWK and X.509 certificates",
    };
    throw new NoSuitableKey("bad-key", `found ${what}; what is needed is ${NEEDED[use]}`, { hint });
  }
  for (const skipped of misfits) onSkip?.(skipped);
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
  return selectKeys(findKeys(Buffer.from(contents)), use, passphrase, ({ what, isSlip }) => {
    if (use !== "encrypt" || !isSlip || warnedOf.has(what)) return;
    warnedOf.add(what);
    process.emitWarning(`estream left out ${what}`);
  });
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
  // The caller expects public halves, and may hand them out.
  if (use === "encrypt" && keys.some(isPrivate)) {
    throw new EstreamError("bad-key", "found a post-quantum private key; give its public half");
  }
  return keys;
}

/** The hex SHA-256 of a key's public half: PKCS#1 DER for RSA, SPKI DER for Ed25519 and X25519. */
export function fingerprintOf(key: KeyInput): string {
  // An RSA key of any size may be an old archive's recipient.
  const isRsa = key instanceof KeyObject && key.asymmetricKeyType === "rsa";
  const keys = isRsa ? [key] : requireKeys(key, "encrypt");
  if (keys.length === 1) return fingerprint(keys[0]);
  throw new EstreamError("bad-key", `found ${keys.length} keys, but a fingerprint is of one`);
}

/** Checks the keys that a caller of the library gave. */
export function resolveKeys(inputs: KeyInputs | undefined, use: KeyUse): KeyObject[] {
  const list: KeyInput[] = inputs === undefined ? [] : [inputs].flat();
  return distinctKeys(
    list.flatMap((key) =>
      key instanceof KeyObject ? selectKeys([{ kind: "key", key }], use) : parseKeys(key, use),
    ),
  );
}

/** As `resolveKeys`, where an empty list would quietly switch a protection off. */
export function requireKeys(inputs: KeyInputs, use: KeyUse): KeyObject[] {
  const keys = resolveKeys(inputs, use);
  if (keys.length === 0) throw new EstreamError("usage", `no key was given to ${use} with`);
  return keys;
}
