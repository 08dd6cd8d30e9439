import type { KeyObject } from "node:crypto";
import { fingerprint } from "../keys/fingerprint.js";
import { distinctKeys } from "../keys/select.js";
import { storedPublicKey } from "../keys/wrap.js";
import { type Keyring, noKeyError } from "./keyring.js";
import type { CurrentKey } from "./open-stream.js";
import type { StoredKey } from "./stored-key.js";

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

/** How many of an archive's keys met each fate. */
export interface KeyCounts {
  /** Rewrapped, or under `rotate` replaced. */
  changed: number;
  /** Already for exactly the right recipients, or kept on request. */
  kept: number;
  /** Left because no key opens them. */
  locked: number;
  /** Left in the clear. */
  plain: number;
}

export function noKeysCounted(): KeyCounts {
  return { changed: 0, kept: 0, locked: 0, plain: 0 };
}

export type KeyPlan =
  | { fate: "changed"; secret: Buffer; recipients: KeyObject[] }
  | { fate: "kept" | "locked" | "plain" };

function hasRecipients(stored: StoredKey, wanted: KeyObject[], exactly: boolean): boolean {
  const present = new Set(stored.recipients);
  const hasAll = stored.plain === undefined && wanted.every((key) => present.has(fingerprint(key)));
  return hasAll && (!exactly || present.size === wanted.length);
}

/** Decides what becomes of one key. */
export async function planKey(
  { stored, secret }: CurrentKey,
  policy: RekeyPolicy,
): Promise<KeyPlan> {
  const wanted = await policy.recipientsFor(stored);
  if (wanted === undefined) return { fate: "kept" };
  if (stored.plain && !policy.encryptAll) return { fate: "plain" };
  // Leaving such a key alone is what lets an interrupted run be repeated with the old identity.
  const rotatable = policy.rotate && secret !== undefined;
  if (!rotatable && hasRecipients(stored, wanted, !policy.add)) return { fate: "kept" };
  if (secret === undefined) {
    if (policy.skipLocked) return { fate: "locked" };
    throw noKeyError(`the data key at byte ${stored.offset}`, stored.recipients);
  }
  const present = policy.add ? presentRecipients(stored) : [];
  return { fate: "changed", secret, recipients: distinctKeys([...present, ...wanted]) };
}

function presentRecipients(stored: StoredKey): KeyObject[] {
  return stored.wraps.map(({ publicKey }) => storedPublicKey(publicKey));
}
