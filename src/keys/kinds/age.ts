// Encrypts and decrypts small age files with the age-encryption package, which is loaded on first
// use. An age file encrypts its content with a random "file key", and has a header entry, called a
// stanza, that holds the file key encrypted for a recipient.
import {
  createCipheriv,
  createDecipheriv,
  createHash,
  hkdfSync,
  type KeyObject,
  randomBytes,
} from "node:crypto";
import type * as age from "age-encryption";
import { attempt, EstreamError } from "../../errors.js";
import { EMPTY, ownCopy } from "../../text/bytes.js";
import { publicHalf, rawKey, readSpki } from "../key.js";
import type { KeyPairKind } from "./wrapper.js";

const FILE_KEY_SIZE = 16;
const STANZA_CIPHER = ["chacha20-poly1305", Buffer.alloc(12), { authTagLength: 16 }] as const;

type Stanza = Pick<age.Stanza, "args" | "body">;

export async function loadAge(): Promise<typeof age> {
  try {
    return await import("age-encryption");
  } catch (cause) {
    const message = `cannot load the age-encryption package: ${(cause as Error).message}`;
    throw new EstreamError("io", message, { cause, hint: "it needs Node 20.19 or later" });
  }
}

/**
 * Returns `content` as an age file for one recipient. `to` is either an age recipient in text form,
 * or a function that builds the stanza for a type of recipient that we implement ourselves.
 */
export async function encryptAgeFile(
  content: Buffer,
  to: string | ((fileKey: Uint8Array) => Promise<Stanza>),
): Promise<Buffer> {
  const encrypter = new (await loadAge()).Encrypter();
  encrypter.addRecipient(
    typeof to === "string" ? to : { wrapFileKey: async (key) => [await to(key)] },
  );
  return ownCopy(await encrypter.encrypt(content));
}

/**
 * Returns the content of an age file, or undefined if `identity` cannot decrypt it. `identity` is
 * either an age private key in text form, or a function that takes the file's only stanza and
 * returns the file key.
 */
export async function decryptAgeFile(
  file: Buffer,
  identity: string | ((stanza: Stanza) => Promise<Buffer | undefined>),
): Promise<Buffer | undefined> {
  const decrypter = new (await loadAge()).Decrypter();
  decrypter.addIdentity(
    typeof identity === "string"
      ? identity
      : {
          unwrapFileKey: async (all: Stanza[]) =>
            (all.length === 1 && (await identity(all[0]))) || null,
        },
  );
  return decrypter.decrypt(file).then(ownCopy, (error) => {
    if (error instanceof EstreamError) throw error;
    return undefined;
  });
}

export function stanzaArgument(bytes: Uint8Array): string {
  return Buffer.from(bytes).toString("base64").replaceAll("=", "");
}

/** Encrypts the file key with `key`, and returns the result as the body of a stanza. */
export function stanzaBody(fileKey: Uint8Array, key: Buffer): Buffer {
  const [name, nonce, options] = STANZA_CIPHER;
  const cipher = createCipheriv(name, key, nonce, options);
  return Buffer.concat([cipher.update(fileKey), cipher.final(), cipher.getAuthTag()]);
}

/** Decrypts the file key in a stanza's body. Returns undefined if `key` is wrong. */
export function fileKeyIn({ body }: Stanza, key: Buffer): Buffer | undefined {
  const [name, nonce, options] = STANZA_CIPHER;
  return attempt(() => {
    const cipher = createDecipheriv(name, key, nonce, options);
    cipher.setAuthTag(body.subarray(FILE_KEY_SIZE));
    return Buffer.concat([cipher.update(body.subarray(0, FILE_KEY_SIZE)), cipher.final()]);
  });
}

// The code below implements age's stanza for SSH Ed25519 keys, which the age-encryption package
// lacks.

const TYPE = "ssh-ed25519";
const LABEL = `age-encryption.org/v1/${TYPE}`;

function hkdf(secret: Uint8Array, salt: Uint8Array): Buffer {
  return Buffer.from(hkdfSync("sha256", secret, salt, LABEL, 32));
}

/**
 * Returns the values that encryption and decryption both derive from the recipient's public key:
 * the tag that identifies the key in a stanza, and the inputs of the key agreement.
 */
async function agreementFor(key: KeyObject): Promise<{
  tag: string;
  /** The recipient's Ed25519 public key, converted to a point on the X25519 curve. */
  point: Uint8Array;
  wrappingKey: (scalar: Uint8Array, peer: Uint8Array, share: Uint8Array) => Buffer;
}> {
  const { ed25519, x25519 } = await import("@noble/curves/ed25519.js");
  const edwards = rawKey(publicHalf(key));
  const sshKey = Buffer.concat([Buffer.from(`\0\0\0\x0b${TYPE}\0\0\0\x20`), edwards]);
  const point = ed25519.utils.toMontgomery(edwards);
  return {
    tag: stanzaArgument(createHash("sha256").update(sshKey).digest().subarray(0, 4)),
    point,
    wrappingKey: (scalar, peer, share) => {
      const tweaked = x25519.scalarMult(hkdf(EMPTY, sshKey), x25519.scalarMult(scalar, peer));
      return hkdf(tweaked, Buffer.concat([share, point]));
    },
  };
}

export const sshEd25519Kind: KeyPairKind = {
  readPublic: readSpki,

  wrap: (dataKey, recipient) =>
    encryptAgeFile(dataKey, async (fileKey) => {
      const { x25519 } = await import("@noble/curves/ed25519.js");
      const { tag, point, wrappingKey } = await agreementFor(recipient);
      const ephemeral = randomBytes(32);
      const share = x25519.getPublicKey(ephemeral);
      const body = stanzaBody(fileKey, wrappingKey(ephemeral, point, share));
      return { args: [TYPE, tag, stanzaArgument(share)], body };
    }),

  unwrap: (wrapped, identity) =>
    decryptAgeFile(wrapped, async (stanza) => {
      const { ed25519 } = await import("@noble/curves/ed25519.js");
      const { tag, wrappingKey } = await agreementFor(identity);
      const { args } = stanza;
      if (args.length !== 3 || args[0] !== TYPE || args[1] !== tag) return undefined;
      const share = Buffer.from(args[2], "base64");
      const scalar = ed25519.utils.toMontgomerySecret(rawKey(identity));
      return fileKeyIn(stanza, wrappingKey(scalar, share, share));
    }),
};
