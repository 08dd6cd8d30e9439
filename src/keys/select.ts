// Picks the keys that suit a job out of all that a file holds, or says why none does.
import type { KeyObject } from "node:crypto";
import { EstreamError } from "../errors.js";
import { MAX_RSA_BITS } from "../format/limits.js";
import { fingerprint, publicHalf } from "./fingerprint.js";
import { attempt, type Found } from "./found.js";

export const MIN_RSA_BITS = 2048;

/** What a key is wanted for. `encrypt` and `verify` take a private key's public half. */
export type KeyUse = "encrypt" | "decrypt" | "sign" | "verify";

const NEEDED: Record<KeyUse, string> = {
  encrypt: `an RSA public key of ${MIN_RSA_BITS} bits or more`,
  decrypt: "an RSA private key",
  sign: `an Ed25519 private key, or an RSA one of ${MIN_RSA_BITS} bits or more`,
  verify: `an Ed25519 public key, or an RSA one of ${MIN_RSA_BITS} bits or more`,
};

const TYPE_NAMES: Record<string, string> = { dsa: "a DSA", dh: "a DH", ed25519: "an Ed25519" };

interface Misfit {
  what: string;
  hint?: string;
}

function misfit(key: KeyObject, use: KeyUse): Misfit | undefined {
  const signing = use === "sign" || use === "verify";
  const hint = `make one with: estream keygen ${signing ? "--type ed25519 " : ""}-o KEY`;
  if (key.type === "secret") {
    const fits = use === "decrypt" && key.symmetricKeySize === 32;
    return fits ? undefined : { what: "the key of an older MinIO dump", hint };
  }
  const type = key.asymmetricKeyType ?? "unknown";
  if (type !== "rsa" && !(signing && type === "ed25519")) {
    return { what: `${TYPE_NAMES[type] ?? `an ${type.toUpperCase()}`} key`, hint };
  }
  if (key.type === "public" && (use === "decrypt" || use === "sign")) {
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
function withoutIssuers(found: Found[]): Found[] {
  const certificates = found.flatMap((item) => (item.kind === "key" && item.certificate) || []);
  return found.filter((item) => {
    const candidate = item.kind === "key" ? item.certificate : undefined;
    if (candidate === undefined) return true;
    return !certificates.some(
      (other) => other.issuer === candidate.subject && other.subject !== candidate.subject,
    );
  });
}

function keyOf(item: Found, passphrase: Buffer | undefined): KeyObject | Misfit {
  switch (item.kind) {
    case "key":
      return item.key;
    case "other":
      return item;
    case "damaged":
      throw new EstreamError("bad-key", `found a damaged or incomplete ${item.what}`);
  }
  if (passphrase === undefined) {
    throw new EstreamError("bad-key", "the key is protected, and no passphrase was given");
  }
  const key = attempt(() => item.unlock(passphrase));
  if (key === undefined) throw new EstreamError("bad-key", "wrong passphrase for the key");
  return key;
}

export function distinctKeys(keys: KeyObject[]): KeyObject[] {
  if (keys.length < 2) return keys;
  const identify = (key: KeyObject): unknown => (key.type === "secret" ? key : fingerprint(key));
  return [...new Map(keys.map((key) => [identify(key), key])).values()];
}

export function selectKeys(
  found: Found[],
  use: KeyUse,
  passphrase?: Buffer,
  onSkip?: (what: string) => void,
): KeyObject[] {
  const keys: KeyObject[] = [];
  const misfits: Misfit[] = [];
  for (const item of withoutIssuers(found)) {
    const key = keyOf(item, passphrase);
    const problem = "what" in key ? key : misfit(key, use);
    if (problem) misfits.push(problem);
    else keys.push(key as KeyObject);
  }
  if (keys.length === 0) {
    const { what, hint } = misfits.at(0) ?? {
      what: "no key",
      hint: "estream reads PEM, DER, base64, OpenSSH, JWK and X.509 certificates",
    };
    throw new EstreamError("bad-key", `found ${what}; what is needed is ${NEEDED[use]}`, { hint });
  }
  for (const { what } of misfits) onSkip?.(what);
  return distinctKeys(use === "encrypt" || use === "verify" ? keys.map(publicHalf) : keys);
}
