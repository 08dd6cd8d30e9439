// What `verify` proved, and what it could not.
import type { OpenStream } from "../../archive/read/open-stream.js";
import type { Proof } from "../../archive/read/seal-check.js";
import { shortFingerprint } from "../../keys/fingerprint.js";
import { count } from "../../text/count.js";

export class VerifySummary {
  streams = 0;
  /** Encrypted streams that were decrypted, which authenticates them. */
  decrypted = 0;
  locked = 0;
  /** Streams with nothing at all to check their content against. */
  unchecked = 0;
  private underPlainKey = 0;

  add(stream: OpenStream, inSealDigest: boolean): void {
    const { key, start } = stream;
    this.streams++;
    if (stream.locked) this.locked++;
    else if (key) this.decrypted++;
    if (key?.stored.plain) this.underPlainKey++;
    const checkedByReading = !stream.locked && (key !== undefined || start.compressed);
    if (start.checksumType === 0 && !checkedByReading && !inSealDigest) this.unchecked++;
  }

  /** `trusted` says that the signer was required, and is not merely whoever the archive names. */
  sentences(proof: Proof, trusted: boolean): string[] {
    const { locked, decrypted, unchecked, underPlainKey } = this;
    return [
      sealSentence(proof, trusted, locked > 0),
      decrypted > 0 && `${count(decrypted, "stream")} decrypted and authenticated`,
      locked > 0 && `${count(locked, "stream")} not decrypted, for lack of a key`,
      unchecked > 0 &&
        `${count(unchecked, "stream")} with no checksum, so damage there would not show`,
      underPlainKey > 0 &&
        `${count(underPlainKey, "stream")} under a key that is stored in the clear`,
    ].filter((sentence) => sentence !== false);
  }
}

function sealSentence(
  { sealed, authenticated, signer }: Proof,
  trusted: boolean,
  someLocked: boolean,
): string {
  if (signer) {
    const signed = `sealed and signed by ${shortFingerprint(signer)}`;
    return trusted
      ? `${signed}, as required: names, order and content are what that key signed`
      : `${signed}; give --signer KEY to require a signer that you trust`;
  }
  if (authenticated) {
    const proved = someLocked
      ? "names and order are as packed, but the locked streams may have been edited"
      : "names, order and content are as packed";
    return `sealed: ${proved}; there is no signature to say by whom`;
  }
  return sealed
    ? "checksums only: the seal rules out accidents, but ruling out edits takes a recipient's key"
    : "checksums only: there is no seal, so names, metadata and the order of streams are unprotected";
}
