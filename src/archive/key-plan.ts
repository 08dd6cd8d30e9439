// Decides what a rekey does with one data key. The list of its recipients is anyone's to edit, so a
// new wrap is made only for a key that the caller named or holds, or that the data key vouches for.
import type { KeyObject } from "node:crypto";
import { isVouchedFor, vouchFor } from "../crypto/voucher.js";
import { EstreamError } from "../errors.js";
import { keyWrapper, storedPublicKey } from "../keys/kinds/key-pairs.js";
import { isKeyless, type Wrap, type Wrapper } from "../keys/kinds/wrapper.js";
import { refuseMixedStrength } from "../keys/recipients.js";
import type { Holder } from "./data-key.js";
import { type Keyring, noKeyError, recipientName } from "./keyring.js";
import type { CurrentKey } from "./open-stream.js";
import type { StoredKey } from "./stored-key.js";

export interface RekeyPolicy {
  keyring: Keyring;
  /** Whom a key should be for, or undefined to keep it as it is. */
  recipientsFor: (key: CurrentKey) => Promise<Wrapper[] | undefined>;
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
  /** Fingerprints. */
  added: string[];
  kept: string[];
  dropped: string[];
}

/** "listed" is a key that does not open, but claims to be for exactly the right recipients. */
export type KeyPlan = KeyChange | { fate: "kept" | "listed" | "locked" | "plain" };

/** One of the present wraps, and what is known of it. */
interface Standing {
  wrap: Wrap;
  /** The wanted recipient that it claims to be for. */
  named: Wrapper | undefined;
  proved: boolean;
}

/** A passphrase or a command has no fingerprint, so its listing says nothing. */
function listsExactly({ recipients }: StoredKey, wanted: Wrapper[]): boolean {
  const listed = new Set(recipients);
  const isListed = ({ kind, fingerprint }: Wrapper): boolean =>
    !isKeyless(kind) && listed.has(fingerprint);
  return listed.size === wanted.length && wanted.every(isListed);
}

export async function isProved(
  wrap: Wrap,
  { stored, secret }: CurrentKey,
  keyring: Keyring,
): Promise<boolean> {
  // Anyone can vouch with a key that is stored in the clear.
  if (secret === undefined || stored.plain) return false;
  return isVouchedFor(wrap, secret) || keyring.confirms(wrap, secret);
}

async function standingsOf(
  stored: StoredKey,
  secret: Buffer,
  wanted: Wrapper[],
  policy: RekeyPolicy,
): Promise<Standing[]> {
  const byName = new Map(wanted.map((wrapper) => [wrapper.fingerprint, wrapper]));
  const standings: Standing[] = [];
  for (const wrap of stored.wraps) {
    const namesake = byName.get(wrap.fingerprint);
    const named = (await namesake?.owns(wrap, secret)) ? namesake : undefined;
    const matters = policy.add === true || named !== undefined;
    const proved = matters && (await isProved(wrap, { stored, secret }, policy.keyring));
    standings.push({ wrap, named, proved });
  }
  return standings;
}

function unprovedError(unproved: Wrap[]): EstreamError {
  const names = [...new Set(unproved.map((wrap) => recipientName(wrap.fingerprint)))].join(", ");
  const message = unproved.every(({ kind }) => isKeyless(kind))
    ? `the archive does not say how to wrap for ${names}, so --rotate --add cannot keep that`
    : `anyone could have listed ${names} as a recipient, so --rotate --add gives them no new key`;
  return new EstreamError("usage", message, {
    hint: "name each one that should stay with -r KEY.pub, -p or --wrap-command; to drop the others, leave out --add",
  });
}

/** Who can wrap a new data key for a present recipient that the caller did not name. */
async function successorOf(
  { wrap, proved }: Standing,
  secret: Buffer,
  keyring: Keyring,
): Promise<Wrapper | undefined> {
  const key = proved && storedPublicKey(wrap);
  return key ? keyWrapper(key) : keyring.passphraseFor(wrap, secret);
}

function ofKind(holders: Holder[], wanted: string): number {
  return holders.filter(({ kind }) => kind === wanted).length;
}

/** For `add`: what becomes of each present wrap. Undefined where another holder takes its place. */
async function heirsOf(
  standings: Standing[],
  secret: Buffer,
  wanted: Wrapper[],
  policy: RekeyPolicy,
): Promise<(Holder | undefined)[]> {
  const served = new Set(
    standings.filter(({ proved }) => proved).map(({ wrap }) => wrap.fingerprint),
  );
  const heirs: (Holder | undefined)[] = [];
  const unproved: Wrap[] = [];
  for (const standing of standings) {
    const { wrap, named, proved } = standing;
    if (policy.rotate) {
      const heir = named ?? (await successorOf(standing, secret, policy.keyring));
      const replaced = isKeyless(wrap.kind)
        ? ofKind(wanted, wrap.kind) >=
          ofKind(
            standings.map((other) => other.wrap),
            wrap.kind,
          )
        : served.has(wrap.fingerprint);
      if (!heir && !replaced) unproved.push(wrap);
      heirs.push(heir);
    } else if (proved) {
      heirs.push(isVouchedFor(wrap, secret) ? wrap : vouchFor(wrap, secret));
    } else {
      const isSpare = named && standings.some((other) => other.proved && other.named === named);
      heirs.push(isSpare ? undefined : (named ?? wrap));
    }
  }
  if (unproved.length > 0) throw unprovedError(unproved);
  return heirs;
}

export async function planKey(key: CurrentKey, policy: RekeyPolicy): Promise<KeyPlan> {
  const { stored, secret } = key;
  const wanted = await policy.recipientsFor(key);
  if (wanted === undefined) return { fate: "kept" };
  if (stored.plain && !policy.encryptAll) return { fate: "plain" };
  if (secret === undefined) {
    // Leaving such a key alone is what lets an interrupted run be repeated with the old identity.
    if (listsExactly(stored, wanted)) return { fate: "listed" };
    if (policy.skipLocked) return { fate: "locked" };
    throw noKeyError(`the data key at byte ${stored.offset}`, stored.recipients);
  }

  const standings = await standingsOf(stored, secret, wanted, policy);
  const served = new Set(standings.flatMap(({ named, proved }) => (proved && named) || []));
  const nothingElse = policy.add || standings.every(({ proved }) => proved);
  if (!policy.rotate && served.size === wanted.length && nothingElse) return { fate: "kept" };

  const present = new Set(standings.map(({ named }) => named));
  const newcomers = wanted.filter((wrapper) => !present.has(wrapper));
  const heirs = policy.add ? await heirsOf(standings, secret, wanted, policy) : [];
  const holders = policy.add
    ? [...new Set(heirs.flatMap((heir) => heir ?? [])), ...newcomers]
    : wanted;
  refuseMixedStrength(holders, "leave out --add, and name all who should stay");
  const namesOf = (staying: boolean): string[] =>
    standings
      .filter(({ named }, index) => Boolean(named ?? heirs[index]) === staying)
      .map(({ wrap }) => wrap.fingerprint);
  const kept = namesOf(true);
  const dropped = namesOf(false).filter((name) => isKeyless(name) || !kept.includes(name));
  return {
    fate: "changed",
    secret,
    holders,
    kept,
    dropped,
    added: newcomers.map((wrapper) => wrapper.fingerprint),
  };
}
