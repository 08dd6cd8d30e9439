// Decides what a rekey does with one data key. The list of its recipients is anyone's to edit, so a
// new wrap is made only for a key that the caller named or holds, or that the data key vouches for.
import type { KeyObject } from "node:crypto";
import { isVouchedFor, vouchFor } from "../crypto/voucher.js";
import { EstreamError } from "../errors.js";
import { fingerprint, shortFingerprint } from "../keys/fingerprint.js";
import { storedPublicKey } from "../keys/wrap.js";
import type { Holder } from "./data-key.js";
import { type Keyring, noKeyError } from "./keyring.js";
import type { CurrentKey } from "./open-stream.js";
import type { StoredKey, StoredWrap } from "./stored-key.js";

export interface RekeyPolicy {
  keyring: Keyring;
  /** Whom a key should be for, or undefined to keep it as it is. */
  recipientsFor: (key: StoredKey) => KeyObject[] | undefined | Promise<KeyObject[] | undefined>;
  signers: KeyObject[];
  add?: boolean;
  encryptAll?: boolean;
  skipLocked?: boolean;
  passErrors?: boolean;
  rotate?: boolean;
  signingKey?: KeyObject;
  dropSignature?: boolean;
}

export interface KeyChange {
  fate: "changed";
  secret: Buffer;
  holders: Holder[];
  /** The holders' fingerprints. */
  recipients: string[];
}

/** "listed" is a key that does not open, but claims to be for exactly the right recipients. */
export type KeyPlan = KeyChange | { fate: "kept" | "listed" | "locked" | "plain" };

type Wanted = Map<string, KeyObject>;

function listsExactly({ recipients }: StoredKey, wanted: Wanted): boolean {
  return new Set(recipients).size === wanted.size && recipients.every((name) => wanted.has(name));
}

function unprovedError(unproved: StoredWrap[]): EstreamError {
  const names = [...new Set(unproved.map((wrap) => shortFingerprint(wrap.fingerprint)))];
  const message = `anyone could have listed ${names.join(", ")} as a recipient, so --rotate --add gives them no new key`;
  return new EstreamError("usage", message, {
    hint: "name each one that should stay with -r KEY.pub; to drop the others, leave out --add",
  });
}

/** The present recipients in their order, and then the new ones. */
function addedTo(
  stored: StoredKey,
  secret: Buffer,
  wanted: Wanted,
  proved: Set<StoredWrap>,
  rotate: boolean | undefined,
): [string, Holder][] {
  const served = new Set([...proved].map((wrap) => wrap.fingerprint));
  const holders: [string, Holder][] = [];
  const unproved: StoredWrap[] = [];
  const serve = (name: string, key: KeyObject): void => {
    if (!served.has(name)) holders.push([name, key]);
    served.add(name);
  };
  for (const wrap of stored.wraps) {
    const name = wrap.fingerprint;
    const named = wanted.get(name);
    if (proved.has(wrap)) {
      const kept = isVouchedFor(wrap, secret) ? wrap : vouchFor(wrap, secret);
      holders.push([name, rotate ? (named ?? storedPublicKey(wrap.publicKey)) : kept]);
    } else if (named) {
      serve(name, named);
    } else if (!rotate) {
      holders.push([name, wrap]);
    } else if (!served.has(name)) {
      unproved.push(wrap);
    }
  }
  if (unproved.length > 0) throw unprovedError(unproved);
  for (const [name, key] of wanted) serve(name, key);
  return holders;
}

export async function planKey(
  { stored, secret }: CurrentKey,
  policy: RekeyPolicy,
): Promise<KeyPlan> {
  const chosen = await policy.recipientsFor(stored);
  if (chosen === undefined) return { fate: "kept" };
  if (stored.plain && !policy.encryptAll) return { fate: "plain" };
  const wanted: Wanted = new Map(chosen.map((key) => [fingerprint(key), key]));
  if (secret === undefined) {
    // Leaving such a key alone is what lets an interrupted run be repeated with the old identity.
    if (listsExactly(stored, wanted)) return { fate: "listed" };
    if (policy.skipLocked) return { fate: "locked" };
    throw noKeyError(`the data key at byte ${stored.offset}`, stored.recipients);
  }

  // Anyone can vouch with a key that is stored in the clear.
  const candidates = stored.plain ? [] : stored.wraps;
  const proved = new Set(
    candidates.filter(
      (wrap) =>
        (policy.add || wanted.has(wrap.fingerprint)) &&
        (isVouchedFor(wrap, secret) || policy.keyring.confirms(wrap, secret)),
    ),
  );
  const provedNames = new Set([...proved].map((wrap) => wrap.fingerprint));
  const allServed = [...wanted.keys()].every((name) => provedNames.has(name));
  const nothingElse = policy.add || proved.size === stored.wraps.length;
  if (!policy.rotate && allServed && nothingElse) return { fate: "kept" };

  const holders = policy.add ? addedTo(stored, secret, wanted, proved, policy.rotate) : [...wanted];
  return {
    fate: "changed",
    secret,
    holders: holders.map(([, holder]) => holder),
    recipients: holders.map(([name]) => name),
  };
}
