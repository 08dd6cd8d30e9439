// Decides whether a seal is genuine, and what it proves. A scan, a read by the index and a salvage each
// first check in their own way that the seal's transcript fits the archive, and then all ask this file.
import type { KeyObject } from "node:crypto";
import { EstreamError } from "../../errors.js";
import { DIGEST_SIZE, type SealClose } from "../../format/blocks.js";
import { keyMatches, repeatsOpenedKey, signatureMatches } from "../../format/seal.js";
import { fingerprint, shortFingerprint } from "../../keys/key.js";

/** What reading an archive to its end has proved. */
export interface Proof {
  /** The archive has a seal. */
  sealed: boolean;
  /**
   * The seal matches a wrapped key that was opened, so only that key's holders could have made it,
   * and no plain key leaves content open to edits.
   */
  authenticated: boolean;
  /**
   * Set in place of `authenticated` if the archive is unsigned and also has a plain key. The seal
   * holds for names and order, but anyone could have rewritten the content under that key.
   */
  partlyAuthenticated?: true;
  /** The fingerprint of the key whose signature matches, if the archive is signed. */
  signer: string | undefined;
}

/** A data key that the reader has opened. */
export interface OpenKey {
  /** The key's place among the archive's key blocks, counted from 0. */
  index: number;
  secret: Buffer;
  /** The archive stores this key unencrypted. */
  isPlain: boolean;
}

export interface SealEvidence {
  /** The seal's closing block. */
  closing: SealClose;
  /** The public key that the seal's opening block names, if the archive claims to be signed. */
  signer: KeyObject | undefined;
  /** If there are any, one of these keys must be the signer. */
  requiredSigners: KeyObject[];
  /** How many key blocks the archive has. */
  keyCount: number;
  openKeys: OpenKey[];
}

export function notAuthentic(message: string, hint?: string): EstreamError {
  return new EstreamError("not-authentic", message, { hint });
}

/** Returns the error for an archive that names `signer`, unless that is one of `required` or none is required. */
export function wrongSignerFault(
  signer: KeyObject | undefined,
  required: KeyObject[],
): EstreamError | undefined {
  const allowed = required.map(fingerprint);
  const actual = signer && fingerprint(signer);
  if (allowed.length === 0 || (actual && allowed.includes(actual))) return undefined;
  const hint = "--signer accepts only an archive that was packed with --sign and that key";
  if (!actual) return notAuthentic("the archive is not signed", hint);
  const expected = allowed.map(shortFingerprint).join(" or ");
  return notAuthentic(
    `the archive is signed by ${shortFingerprint(actual)}, not by ${expected}`,
    hint,
  );
}

/** Returns what the seal proves. Throws `not-authentic` if it does not fit its signer or one of the open keys. */
export function judgeSeal(evidence: SealEvidence): Proof {
  const { closing, signer, requiredSigners, keyCount, openKeys } = evidence;
  const changed = (how: string): EstreamError =>
    notAuthentic(`the archive was changed after it was sealed: ${how}`);
  const wrongSigner = wrongSignerFault(signer, requiredSigners);
  if (wrongSigner) throw wrongSigner;
  const listSize = keyCount * DIGEST_SIZE;
  if (closing.commitments.length !== listSize || closing.macs.length !== listSize)
    throw changed("a key was added or removed");
  if (signer ? !signatureMatches(closing, signer) : closing.signature.length > 0)
    throw notAuthentic("the signature does not match the archive");
  if (!openKeys.every(({ index, secret }) => keyMatches(closing, index, secret)))
    throw changed("the seal does not fit its key");
  const openPlaces = openKeys.map(({ index }) => index);
  if (repeatsOpenedKey(closing, openPlaces))
    throw changed("a key that opens in one place is locked in another");

  const hex = ({ secret }: OpenKey): string => secret.toString("hex");
  const plainKeys = new Set(openKeys.filter(({ isPlain }) => isPlain).map(hex));
  // A wrapped key that the archive also stores unencrypted is no secret, so its MAC proves nothing.
  const authenticated = openKeys.some((key) => !plainKeys.has(hex(key)));
  // Only a signed seal hashes encrypted content, so without one anyone can rewrite a plain key's streams.
  if (authenticated && plainKeys.size > 0 && !signer)
    return { sealed: true, authenticated: false, partlyAuthenticated: true, signer: undefined };
  return { sealed: true, authenticated, signer: signer && fingerprint(signer) };
}
