// Decides what a rekey does with one data key. The list of its recipients is anyone's to edit, so a
// new wrap is made only for a key that the caller named or holds, or that the data key vouches for.
import type { KeyObject } from "node:crypto";
import { EstreamError } from "../../errors.js";
import { isVouchedFor, vouchFor } from "../../format/data-key.js";
import { keyWrapper, storedPublicKey } from "../../keys/kinds/key-pairs.js";
import { withCheck, type WrapCheck } from "../../keys/kinds/outside.js";
import { isKeyless, type Wrap, type Wrapper } from "../../keys/kinds/wrapper.js";
import { refuseMixedStrength } from "../../keys/recipients.js";
import { type Keyring, noKeyError, recipientName } from "../read/keyring.js";
import type { CurrentKey } from "../read/open-stream.js";
import type { Holder, StoredKey } from "../stored-key.js";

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
  /** Checks the first wrap of a data key that only new wrap commands will open. */
  checkWrap?: WrapCheck;
}

export interface KeyChange {
  outcome: "changed";
  secret: Buffer;
  holders: Holder[];
  /** Only the output of new wrap commands will open the key. */
  restsOnCommands: boolean;
  /** Fingerprints. */
  added: string[];
  kept: string[];
  dropped: string[];
}

/** "listed" is a key that does not open, but claims to be for exactly the right recipients. */
export type KeyPlan = KeyChange | { outcome: "kept" | "listed" | "locked" | "plain" };

/** One of the present wraps, and what is known of it. */
interface PresentWrap {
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

async function examineWraps(
  stored: StoredKey,
  secret: Buffer,
  wanted: Wrapper[],
  policy: RekeyPolicy,
): Promise<PresentWrap[]> {
  const byName = new Map(wanted.map((wrapper) => [wrapper.fingerprint, wrapper]));
  const present: PresentWrap[] = [];
  for (const wrap of stored.wraps) {
    const namesake = byName.get(wrap.fingerprint);
    const named = (await namesake?.owns(wrap, secret)) ? namesake : undefined;
    const matters = policy.add === true || named !== undefined;
    const proved = matters && (await isProved(wrap, { stored, secret }, policy.keyring));
    present.push({ wrap, named, proved });
  }
  return present;
}

function cannotKeepError(lost: PresentWrap[]): EstreamError {
  const names = [...new Set(lost.map(({ wrap }) => recipientName(wrap.fingerprint)))].join(", ");
  const message = lost.every(({ wrap }) => isKeyless(wrap.kind))
    ? `the archive does not say how to wrap for ${names}, so --rotate --add cannot keep that`
    : lost.every(({ proved }) => proved)
      ? `this release does not know how to wrap for ${names}, so --rotate --add cannot keep that`
      : `anyone could have listed ${names} as a recipient, so --rotate --add gives them no new key`;
  return new EstreamError("usage", message, {
    hint: "name each one that should stay with -r KEY.pub, -p or --wrap-command; to drop the others, leave out --add",
  });
}

/** For `add`: each wrap is copied, unless it is in doubt and its recipient gets a sound one. */
function keptWraps(present: PresentWrap[], secret: Buffer): (Holder | undefined)[] {
  return present.map(({ wrap, named, proved }) => {
    if (proved) return isVouchedFor(wrap, secret) ? wrap : vouchFor(wrap, secret);
    if (!named) return wrap;
    return present.some((other) => other.proved && other.named === named) ? undefined : named;
  });
}

/** For `add` with `rotate`: who wraps the new key for each recipient. Throws if one would be lost. */
async function keptRecipients(
  present: PresentWrap[],
  secret: Buffer,
  wanted: Wrapper[],
  keyring: Keyring,
): Promise<(Wrapper | undefined)[]> {
  const kept: (Wrapper | undefined)[] = [];
  for (const { wrap, named, proved } of present) {
    const key = proved && storedPublicKey(wrap);
    kept.push(named ?? (key ? keyWrapper(key) : await keyring.passphraseFor(wrap, secret)));
  }
  // Passphrases and commands have no fingerprint, so each new one may replace one old one.
  const substitutes = new Set(wanted.filter(({ kind }) => !kept.some((one) => one?.kind === kind)));
  const lost = present.filter(({ wrap }, index) => {
    if (kept[index]) return false;
    const isSame = (other: Wrapper | undefined): boolean =>
      other?.kind === wrap.kind && other.fingerprint === wrap.fingerprint;
    if (!isKeyless(wrap.kind)) return !kept.some(isSame);
    const substitute = [...substitutes].find(isSame);
    return !(substitute && substitutes.delete(substitute));
  });
  if (lost.length > 0) throw cannotKeepError(lost);
  return kept;
}

export async function planKey(key: CurrentKey, policy: RekeyPolicy): Promise<KeyPlan> {
  const { stored, secret } = key;
  const wanted = await policy.recipientsFor(key);
  if (wanted === undefined) return { outcome: "kept" };
  if (stored.plain && !policy.encryptAll) return { outcome: "plain" };
  if (secret === undefined) {
    // Leaving such a key alone is what lets an interrupted run be repeated with the old identity.
    if (listsExactly(stored, wanted)) return { outcome: "listed" };
    if (policy.skipLocked) return { outcome: "locked" };
    throw noKeyError(`the data key at byte ${stored.offset}`, stored.recipients);
  }

  const present = await examineWraps(stored, secret, wanted, policy);
  const served = new Set(present.flatMap(({ named, proved }) => (proved && named) || []));
  const nothingElse = policy.add || present.every(({ proved }) => proved);
  if (!policy.rotate && served.size === wanted.length && nothingElse) return { outcome: "kept" };

  const newRecipients = wanted.filter((wrapper) => !present.some(({ named }) => named === wrapper));
  const staying = !policy.add
    ? []
    : policy.rotate
      ? await keptRecipients(present, secret, wanted, policy.keyring)
      : keptWraps(present, secret);
  let holders = policy.add
    ? [...new Set(staying.flatMap((holder) => holder ?? [])), ...newRecipients]
    : wanted;
  refuseMixedStrength(holders, "leave out --add, and name all who should stay");

  // Copied wraps count as a way in, as one has just opened the key. A plain key's were never tried.
  const counted = holders.filter((holder) => "wrap" in holder || !stored.plain);
  const restsOnCommands = counted.every((holder) => "wrap" in holder && holder.kind === "command");
  const { checkWrap } = policy;
  if (restsOnCommands && checkWrap) {
    const [first] = wanted;
    holders = holders.map((holder) => (holder === first ? withCheck(first, checkWrap) : holder));
  }

  const namesOf = (stays: boolean): string[] =>
    present
      .filter(({ named }, index) => Boolean(named ?? staying[index]) === stays)
      .map(({ wrap }) => wrap.fingerprint);
  const kept = namesOf(true);
  const dropped = namesOf(false).filter((name) => isKeyless(name) || !kept.includes(name));
  const added = newRecipients.map((wrapper) => wrapper.fingerprint);
  return { outcome: "changed", secret, holders, restsOnCommands, added, kept, dropped };
}
