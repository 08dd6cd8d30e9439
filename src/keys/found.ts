import type { KeyObject, X509Certificate } from "node:crypto";
import { attempt } from "../errors.js";

/** One thing that a key file holds. */
export type Found =
  | { kind: "key"; key: KeyObject; certificate?: X509Certificate; isSsh?: boolean }
  /** Some forms leave the public half readable. */
  | { kind: "protected"; unlock: (passphrase: Buffer) => KeyObject; publicKey?: KeyObject }
  /** `what` reads like "a PGP key". `revokes` is a key that the file says must not be used. */
  | { kind: "other"; what: string; hint?: string; revokes?: KeyObject }
  | { kind: "damaged"; what: string };

/** Passes over whatever is not base64, of either alphabet. */
export function fromBase64(text: string): Buffer {
  return Buffer.from(text.replace(/[^\w+/-]/g, ""), "base64");
}

/** The key that `parse` gives, or a damaged `what`. */
export function keyOrDamaged(what: string, parse: () => KeyObject): Found {
  const key = attempt(parse);
  return key ? { kind: "key", key } : { kind: "damaged", what };
}
