// Wraps (encrypts) and unwraps data keys for recipients that have a key pair: RSA, X25519, SSH
// Ed25519 and post-quantum.
import {
  constants,
  createHash,
  createPublicKey,
  type KeyObject,
  privateDecrypt,
  publicEncrypt,
  randomBytes,
} from "node:crypto";
import { attempt, EstreamError } from "../../errors.js";
import { DATA_KEY_SIZE, type WrappedKey } from "../../format/blocks.js";
import { lazy } from "../../runtime.js";
import {
  ageText,
  fingerprint,
  isPostQuantum,
  isPrivate,
  keyType,
  parseAgeKey,
  postQuantumRecipient,
  publicBytes,
  publicHalf,
  readSpki,
  shortFingerprint,
} from "../key.js";
import { decryptAgeFile, encryptAgeFile, loadAge, sshEd25519Kind } from "./age.js";
import { traitsOf } from "./traits.js";
import { type KeyPairKind, Memo, type Unwrapper, type Wrap, type Wrapper } from "./wrapper.js";

const OAEP = { padding: constants.RSA_PKCS1_OAEP_PADDING, oaepHash: "sha512" };

const rsaKind: KeyPairKind = {
  readPublic: (key) => createPublicKey({ key, format: "der", type: "pkcs1" }),
  wrap: (dataKey, key) => publicEncrypt({ key, ...OAEP }, dataKey),
  unwrap: (wrapped, key) => privateDecrypt({ key, ...OAEP }, wrapped),
};

// X25519 and post-quantum keys are age's native types, so the age package does their encryption.

const x25519Kind: KeyPairKind = {
  readPublic: readSpki,
  wrap: (dataKey, recipient) => encryptAgeFile(dataKey, ageText(recipient)),
  unwrap: (wrapped, identity) => decryptAgeFile(wrapped, ageText(identity)),
};

const postQuantumKind: KeyPairKind = { ...x25519Kind, readPublic: postQuantumRecipient };

/**
 * Returns the public half of a key. Unlike `publicHalf`, this also handles a post-quantum private
 * key, for which it has to load the age package.
 */
export async function derivePublic(key: KeyObject): Promise<KeyObject> {
  if (!isPostQuantum(key) || !isPrivate(key)) return publicHalf(key);
  return parseAgeKey(await (await loadAge()).identityToRecipient(ageText(key)));
}

// The code below gives every kind of key pair the common `Wrapper` and `Unwrapper` interfaces.

/**
 * The implementation of each kind of key pair, by the name that an archive stores for that kind.
 */
const KINDS = new Map<string, KeyPairKind>([
  ["rsa", rsaKind],
  ["x25519", x25519Kind],
  ["ssh-ed25519", sshEd25519Kind],
  ["pq", postQuantumKind],
]);

function kindOf(key: KeyObject): string {
  const type = keyType(key);
  return type === "ed25519" ? "ssh-ed25519" : type;
}

/** Returns a wrapper that encrypts data keys for the public key `key`. */
export function keyWrapper(key: KeyObject): Wrapper {
  const kind = kindOf(key);
  const name = fingerprint(key);
  const made = new Memo<Buffer>();
  return {
    kind,
    fingerprint: name,
    publicKey: key,
    owns: (wrap) => wrap.kind === kind,
    async wrap(dataKey) {
      try {
        return {
          kind,
          publicKey: publicBytes(key),
          wrapped: await made.get(dataKey.toString("hex"), async () =>
            KINDS.get(kind)!.wrap(dataKey, key),
          ),
        };
      } catch (cause) {
        if (cause instanceof EstreamError) throw cause;
        const message = `${shortFingerprint(name)} is not a valid ${traitsOf(kind).displayName} public key`;
        throw new EstreamError("bad-key", message, { cause });
      }
    },
  };
}

/**
 * Parses the public key that is stored in a wrap. Returns undefined if the wrap's kind has no
 * public key or is unknown to this release. Throws `malformed` if the stored key is invalid.
 */
export function storedPublicKey({ kind, publicKey }: WrappedKey): KeyObject | undefined {
  const pair = KINDS.get(kind);
  const key = pair && attempt(() => pair.readPublic(publicKey));
  if (!pair || (key && kindOf(key) === kind)) return key;
  const form = kind === "rsa" ? "PKCS#1" : `of the kind ${kind}`;
  throw new EstreamError("malformed", `a key block's public key is not ${form}`);
}

/**
 * The caller's private keys. `unwrap` picks the key whose fingerprint matches the wrap, and
 * decrypts the data key with it.
 */
export class Identities implements Unwrapper {
  private readonly known = new Map<string, KeyObject>();
  /**
   * The post-quantum keys that are not in `known` yet. Computing their fingerprints loads the age
   * package, so we put that off until `unwrap` meets a post-quantum wrap.
   */
  private readonly postQuantum: KeyObject[] = [];

  add(key: KeyObject): void {
    if (isPostQuantum(key)) this.postQuantum.push(key);
    else this.known.set(fingerprint(key), key);
  }

  has(wrap: Wrap): boolean {
    return this.known.has(wrap.fingerprint);
  }

  async unwrap(wrap: Wrap): Promise<Buffer | undefined> {
    for (const key of traitsOf(wrap.kind).isPostQuantum ? this.postQuantum.splice(0) : []) {
      this.known.set(fingerprint(await derivePublic(key)), key);
    }
    const identity = this.known.get(wrap.fingerprint);
    if (!identity || kindOf(identity) !== wrap.kind) return undefined;
    try {
      const dataKey = await KINDS.get(wrap.kind)!.unwrap(wrap.wrapped, identity);
      return dataKey?.length === DATA_KEY_SIZE ? dataKey : undefined;
    } catch (error) {
      if (error instanceof EstreamError) throw error;
      return undefined;
    }
  }
}

// MinIO's Go package understands only RSA key blocks. If a data key had none, Go's reader would try
// the previous data key on its streams, and Go's ReplaceKeys would wrongly report success. So a
// data key with no RSA recipient gets a placeholder: a well-formed RSA key block that nobody can
// decrypt.

const MODULUS_SIZE = 256;

const placeholderKey = lazy(() => {
  const hash = createHash("shake256", { outputLength: MODULUS_SIZE });
  const modulus = hash.update("estream/v1/placeholder").digest();
  modulus[0] |= 0x80;
  modulus[MODULUS_SIZE - 1] |= 1;
  const [head, exponent] = ["3082010a0282010100", "0203010001"];
  return Buffer.from(head + modulus.toString("hex") + exponent, "hex");
});

export function placeholderWrap(): WrappedKey {
  return { kind: "rsa", publicKey: placeholderKey(), wrapped: randomBytes(MODULUS_SIZE) };
}

export function isPlaceholder({ kind, publicKey }: WrappedKey): boolean {
  return kind === "rsa" && publicKey.equals(placeholderKey());
}
