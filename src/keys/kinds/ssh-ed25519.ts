// age's ssh-ed25519 stanza, which the age-encryption package lacks.
import { createHash, hkdfSync, type KeyObject, randomBytes } from "node:crypto";
import { EMPTY } from "../../text/bytes.js";
import { rawKey } from "../age-keys.js";
import { publicHalf } from "../key.js";
import {
  decryptAgeFile,
  encryptAgeFile,
  fileKeyIn,
  stanzaArgument,
  stanzaBody,
} from "./age-file.js";
import { readSpki } from "./key-pairs.js";
import type { KeyPairKind } from "./wrapper.js";

const TYPE = "ssh-ed25519";
const LABEL = `age-encryption.org/v1/${TYPE}`;

function hkdf(secret: Uint8Array, salt: Uint8Array): Buffer {
  return Buffer.from(hkdfSync("sha256", secret, salt, LABEL, 32));
}

/** What both sides work out from the public key. */
async function agreementFor(key: KeyObject): Promise<{
  tag: string;
  /** The recipient's key on the X25519 curve. */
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
