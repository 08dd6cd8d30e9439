import { KeyObject } from "node:crypto";
import { EstreamError } from "../errors.js";
import { lazy } from "../lazy.js";
import { isPrivate } from "./age-keys.js";
import { findKeys } from "./find.js";
import { fingerprint } from "./fingerprint.js";
import { KEY_IN_COMMENT } from "./key-text.js";
import { distinctKeys, type KeyUse, selectKeys } from "./select.js";

/** A key, or the contents of a key file in any form that `loadKeys` reads. */
export type KeyInput = KeyObject | string | Uint8Array;

export type KeyInputs = KeyInput | readonly KeyInput[];

const warnOfIgnoredKey = lazy(() => process.emitWarning(`estream left out ${KEY_IN_COMMENT}`));

function parseKeys(contents: string | Uint8Array, use: KeyUse, passphrase?: Buffer): KeyObject[] {
  if (typeof contents !== "string" && !(contents instanceof Uint8Array)) {
    throw new EstreamError("usage", "a key must be a KeyObject, or a key file's text or bytes");
  }
  return selectKeys(findKeys(Buffer.from(contents)), use, passphrase, (what) => {
    if (use === "encrypt" && what === KEY_IN_COMMENT) warnOfIgnoredKey();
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
