// What a caller has asked of a rekey, in the form that the rest of this folder works with.
// policy.ts builds it from the options.
import type { KeyObject } from "node:crypto";
import type { WrappedKey } from "../../format/blocks.js";
import type { NamedKeys } from "../../keys/key-names.js";
import type { WrapCheck } from "../../keys/kinds/outside.js";
import type { Wrapper } from "../../keys/kinds/wrapper.js";
import type { Keyring } from "../read/keyring.js";
import type { CurrentKey } from "../read/open-stream.js";
import type { HolderRequest } from "./wanted-holders.js";

/**
 * Where the caller's recipients, passphrase and wrap commands go.
 * - "set": on every data key, in place of all present holders.
 * - "add": on every data key, beside the present holders.
 * - "remove": only in the place of a removed holder.
 * - "exact": nowhere new. Under `replace` and `onlyFor` they only renew what an archive has.
 */
export type RekeyMode = "set" | "add" | "remove" | "exact";

/** The request for one data key. */
export interface KeyRequest extends HolderRequest {
  /** Every recipient whom the request could give this data key. */
  named: Wrapper[];
  successorsOf(wrap: WrappedKey): Wrapper[];
}

export interface RekeyPolicy {
  keyring: Keyring;
  mode: RekeyMode;
  /** Returns undefined if the caller wants this data key left as it is. */
  requestFor(key: CurrentKey, rotate: boolean): Promise<KeyRequest | undefined>;
  /** Whether the request names anyone to take out, by `remove`, `replace` or `onlyFor`. */
  removes: boolean;
  /** Whether one of those three options takes this wrap out. */
  takesOut: (wrap: WrappedKey) => boolean;
  remove?: NamedKeys;
  onlyFor?: NamedKeys;
  /** A new passphrase takes the place of the present one, even if the caller knows that too. */
  changesPassphrase: boolean;
  /** The new passphrase was also given as the one that opens the archive. */
  passphraseServesBoth: boolean;
  encryptAll?: boolean;
  skipLocked?: boolean;
  passErrors?: boolean;
  rotate?: boolean;
  signers: KeyObject[];
  signingKey?: KeyObject;
  dropSignature?: boolean;
  /** Checks the first wrap of a data key that only new wrap commands will open. */
  checkWrap?: WrapCheck;
}

/** Returns the key that signs the rotated archive, if any does. */
export function signingKeyFor(policy: RekeyPolicy, wasSigned: boolean): KeyObject | undefined {
  return wasSigned || policy.mode !== "exact" ? policy.signingKey : undefined;
}

/** Whether a rotation passes over the archives in which no holder changes. */
export function rotatesOnlyChanged({ rotate, removes, mode, onlyFor }: RekeyPolicy): boolean {
  // A wrap may hide an outsider under a member's name, so a team's list has every archive rotated.
  return rotate === true && removes && mode !== "add" && !onlyFor;
}
