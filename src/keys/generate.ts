// Generates key pairs and formats them as key files, with or without a passphrase.
import { generateKeyPairSync, type KeyObject } from "node:crypto";
import { EstreamError } from "../errors.js";
import { MAX_RSA_BITS } from "../format/blocks.js";
import { decodeTextFile, startsWith } from "../text/bytes.js";
import { otherText, readKeyText } from "./key-text.js";
import { ageText, exportPublic, keyType, parseAgeKey } from "./key.js";
import { loadAge } from "./kinds/age.js";
import { derivePublic } from "./kinds/key-pairs.js";
import { Passphrase, wrongPassphraseError } from "./kinds/passphrase.js";
import { MIN_RSA_BITS } from "./select.js";

export const KEY_TYPES = ["rsa", "x25519", "pq", "ed25519"] as const;
export type KeyType = (typeof KEY_TYPES)[number];

/**
 * Returns a new private key. `bits` applies only to RSA, and an unsupported size throws a usage
 * error.
 */
export async function generateKey(type: KeyType, bits = 3072): Promise<KeyObject> {
  if (type === "ed25519") return generateKeyPairSync("ed25519").privateKey;
  if (type === "x25519") return parseAgeKey(await (await loadAge()).generateX25519Identity());
  if (type === "pq") return parseAgeKey(await (await loadAge()).generateHybridIdentity());
  if (bits < MIN_RSA_BITS || bits > MAX_RSA_BITS || bits % 8 !== 0) {
    const range = `${MIN_RSA_BITS} to ${MAX_RSA_BITS}`;
    throw new EstreamError("usage", `an RSA key takes ${range} bits, in steps of 8, not ${bits}`);
  }
  return generateKeyPairSync("rsa", { modulusLength: bits }).privateKey;
}

function isAgeKey(key: KeyObject): boolean {
  return ["x25519", "pq"].includes(keyType(key));
}

/**
 * Returns the text of the public key file for `key`: an age recipient for an age key, and PEM for
 * any other.
 */
export async function publicKeyFile(key: KeyObject): Promise<string> {
  return isAgeKey(key)
    ? `${ageText(await derivePublic(key))}\n`
    : exportPublic(key, "pem").toString();
}

/**
 * Returns the text of the private key file for `key`, encrypted with `passphrase` if one is given.
 */
export async function privateKeyFile(key: KeyObject, passphrase?: Buffer): Promise<string> {
  if (isAgeKey(key)) {
    const text = `# public key: ${await publicKeyFile(key)}${ageText(key)}\n`;
    return passphrase ? protectAgeKey(text, passphrase) : text;
  }
  // An RSA key is written as PKCS#1, unless it has a passphrase. PKCS#1's encryption derives its
  // key with a single round of MD5, which is weak, so a protected key is written as PKCS#8.
  const type = key.asymmetricKeyType === "rsa" && !passphrase ? "pkcs1" : "pkcs8";
  const protection = passphrase ? { cipher: "aes-256-cbc", passphrase } : {};
  return key.export({ type, format: "pem", ...protection }).toString();
}

// To protect an age private key with a passphrase, the whole key file is encrypted as an age file.
// The code below writes and reads such files.

const ARMOUR = /-----BEGIN\s+AGE\s+ENCRYPTED\s+FILE-----([^-]*)/;
const SCRYPT_HEAD = Buffer.from("age-encryption.org/v1\n-> scrypt ");

async function protectAgeKey(keyFile: string, passphrase: Buffer): Promise<string> {
  return (await loadAge()).armor.encode(
    await new Passphrase(passphrase).encrypt(Buffer.from(keyFile)),
  );
}

/**
 * If `bytes` is an age file that was encrypted with a passphrase, returns a function that decrypts
 * it to the key file inside. That function throws if the passphrase is wrong. For any other file,
 * returns undefined.
 */
export function protectedAgeKey(
  bytes: Buffer,
): ((passphrase: Buffer) => Promise<Buffer>) | undefined {
  const base64 = ARMOUR.exec(otherText(readKeyText(decodeTextFile(bytes))))?.[1];
  const file = base64 === undefined ? bytes : Buffer.from(base64, "base64");
  if (!startsWith(file, SCRYPT_HEAD)) return undefined;
  return async (passphrase) => {
    const keyFile = passphrase.length > 0 && (await new Passphrase(passphrase).decrypt(file));
    if (!keyFile) throw wrongPassphraseError(passphrase);
    return keyFile;
  };
}
