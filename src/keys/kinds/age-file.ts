// Whole age files, through the age-encryption package, which loads on first use.
import { createCipheriv, createDecipheriv } from "node:crypto";
import type * as age from "age-encryption";
import { attempt, EstreamError } from "../../errors.js";
import { ownCopy } from "../../text/bytes.js";

const FILE_KEY_SIZE = 16;
const STANZA_CIPHER = ["chacha20-poly1305", Buffer.alloc(12), { authTagLength: 16 }] as const;

export type Stanza = Pick<age.Stanza, "args" | "body">;

export async function loadAge(): Promise<typeof age> {
  try {
    return await import("age-encryption");
  } catch (cause) {
    const message = `cannot load the age-encryption package: ${(cause as Error).message}`;
    throw new EstreamError("io", message, { cause, hint: "it needs Node 20.19 or later" });
  }
}

/** `to` is a recipient that the package knows, or makes the stanza of another. */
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

/** Undefined if it does not open. A function is given the file's one stanza. */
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

export function stanzaBody(fileKey: Uint8Array, key: Buffer): Buffer {
  const [name, nonce, options] = STANZA_CIPHER;
  const cipher = createCipheriv(name, key, nonce, options);
  return Buffer.concat([cipher.update(fileKey), cipher.final(), cipher.getAuthTag()]);
}

export function fileKeyIn({ body }: Stanza, key: Buffer): Buffer | undefined {
  const [name, nonce, options] = STANZA_CIPHER;
  return attempt(() => {
    const cipher = createDecipheriv(name, key, nonce, options);
    cipher.setAuthTag(body.subarray(FILE_KEY_SIZE));
    return Buffer.concat([cipher.update(body.subarray(0, FILE_KEY_SIZE)), cipher.final()]);
  });
}
