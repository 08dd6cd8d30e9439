// Computes and checks the seal, which authenticates an archive's list of keys and streams. The hash
// of that list is the "transcript". For each data key, the seal holds a commitment (a value that
// identifies the key without revealing it) and a MAC of the transcript. It may also hold a
// signature.
import {
  constants,
  createHmac,
  createPublicKey,
  type KeyObject,
  sign,
  type SignKeyObjectInput,
  timingSafeEqual,
  verify,
} from "node:crypto";
import { NONCE_SIZE } from "../codec/cipher.js";
import { EstreamError } from "../errors.js";
import { EMPTY, startsWith } from "../text/bytes.js";
import { DIGEST_SIZE, type SealClose } from "./blocks.js";
import { derive } from "./data-key.js";
import type { Transcript } from "./transcript.js";

function mac(dataKey: Buffer, transcript: Buffer): Buffer {
  return createHmac("sha256", derive(dataKey, "seal-mac")).update(transcript).digest();
}

function signing(key: KeyObject, transcript: Buffer): [string | null, Buffer, SignKeyObjectInput] {
  const message = Buffer.concat([Buffer.from("estream/v1/signature\0"), transcript]);
  if (key.asymmetricKeyType === "ed25519") return [null, message, { key }];
  return ["sha256", message, { key, padding: constants.RSA_PKCS1_PSS_PADDING, saltLength: 32 }];
}

/**
 * Returns the signer's public key in the form that the seal's opening block stores, which is SPKI
 * DER. The result is empty if the archive is not signed.
 */
export function encodeSigner(signingKey: KeyObject | undefined): Buffer {
  return signingKey ? createPublicKey(signingKey).export({ type: "spki", format: "der" }) : EMPTY;
}

/** Returns the signer's public key, or undefined unless `spki` is a valid Ed25519 or RSA key. */
export function decodeSigner(spki: Buffer): KeyObject | undefined {
  try {
    const key = createPublicKey({ key: spki, format: "der", type: "spki" });
    return key.asymmetricKeyType === "ed25519" || key.asymmetricKeyType === "rsa" ? key : undefined;
  } catch {
    return undefined;
  }
}

/**
 * Finishes the transcript, and returns the fields of the seal's closing block. `dataKeys` must be
 * in the order of their key blocks.
 */
export function closeSeal(
  items: Transcript,
  dataKeys: Buffer[],
  signingKey?: KeyObject,
): SealClose {
  const commitments = Buffer.concat(dataKeys.map((key) => derive(key, "commitment")));
  const transcript = items.digest(commitments);
  return {
    commitments,
    transcript,
    macs: Buffer.concat(dataKeys.map((key) => mac(key, transcript))),
    signature: signingKey ? sign(...signing(signingKey, transcript)) : EMPTY,
  };
}

export function signatureMatches(seal: SealClose, signer: KeyObject): boolean {
  try {
    return verify(...signing(signer, seal.transcript), seal.signature);
  } catch {
    return false;
  }
}

/**
 * Returns whether the seal's commitment and MAC for the key block number `index` were made with
 * `dataKey`.
 */
export function keyMatches(seal: SealClose, index: number, dataKey: Buffer): boolean {
  const nth = (list: Buffer): Buffer =>
    list.subarray(index * DIGEST_SIZE, (index + 1) * DIGEST_SIZE);
  return (
    timingSafeEqual(nth(seal.commitments), derive(dataKey, "commitment")) &&
    timingSafeEqual(nth(seal.macs), mac(dataKey, seal.transcript))
  );
}

/**
 * Returns whether a key block that the reader could not decrypt holds the same data key as a block
 * that it could decrypt, going by their commitments. `opened` has the indexes of the decrypted key
 * blocks.
 */
export function repeatsOpenedKey({ commitments }: SealClose, opened: number[]): boolean {
  const count = commitments.length / DIGEST_SIZE;
  if (opened.length === 0 || opened.length === count) return false;
  const nth = (index: number): string =>
    commitments.toString("latin1", index * DIGEST_SIZE, (index + 1) * DIGEST_SIZE);
  const known = new Set(opened.map(nth));
  let matches = 0;
  for (let index = 0; index < count; index++) if (known.has(nth(index))) matches++;
  return matches > opened.length;
}

const COUNTER_SIZE = 5;
const SEAL_MARK = Buffer.of(0xe5, 0x5e, 0xa1);

/**
 * Returns the nonce of the archive's encrypted stream number `ordinal`. Streams are counted across
 * all data keys, so no nonce repeats within an archive. In a sealed archive the nonce also holds
 * `SEAL_MARK`.
 */
export function streamNonce(ordinal: number, sealed: boolean): Buffer {
  if (ordinal >= 2 ** (8 * COUNTER_SIZE)) {
    throw new EstreamError("too-large", "an archive cannot hold more than 2^40 encrypted streams");
  }
  const nonce = Buffer.allocUnsafe(NONCE_SIZE).fill(0);
  nonce.writeUIntLE(ordinal, 0, COUNTER_SIZE);
  if (sealed) nonce.set(SEAL_MARK, COUNTER_SIZE);
  return nonce;
}

/**
 * Returns whether a nonce marks its stream as part of a sealed archive. A stream decrypts only with
 * its own nonce, so the mark still shows after someone has removed the seal's blocks.
 */
export function hasSealMark(nonce: Buffer): boolean {
  return startsWith(nonce, SEAL_MARK, COUNTER_SIZE);
}
