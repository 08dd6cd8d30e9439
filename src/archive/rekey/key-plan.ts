// Decides what a rekey does with one data key. The list of its recipients is anyone's to edit, so a
// new wrap is made only for a key that the caller named or holds, or that the data key vouches for.
import type { KeyObject } from "node:crypto";
import { EstreamError, reword } from "../../errors.js";
import { isVouchedFor, vouchFor } from "../../format/data-key.js";
import type { NamedKeys } from "../../keys/key-names.js";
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
  /** Only these lose their wraps. Without `add`, the new recipients go only where one of them was. */
  remove?: NamedKeys;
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
  /** No recipient that stays is known to be real. */
  restsOnUnproved: boolean;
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
  removed: boolean;
}

/** A passphrase or a command has no fingerprint, so its listing says nothing. */
function isListedAlready(
  { recipients }: StoredKey,
  wanted: Wrapper[],
  policy: RekeyPolicy,
): boolean {
  const listed = new Set(recipients);
  const isListed = ({ kind, fingerprint }: Wrapper): boolean =>
    !isKeyless(kind) && listed.has(fingerprint);
  const hasNoOthers = policy.remove ? !policy.rotate : listed.size === wanted.length;
  return hasNoOthers && wanted.every(isListed);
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

function keepsOthers({ add, remove }: RekeyPolicy): boolean {
  return Boolean(add || remove);
}

function bothWaysError(fingerprint: string): EstreamError {
  return new EstreamError(
    "usage",
    `${recipientName(fingerprint)} is named both to stay and to be removed`,
  );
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
    // The new passphrase is not the one to remove, so that a run can be repeated.
    const removed = policy.remove?.has(wrap) === true && !(named && isKeyless(wrap.kind));
    if (removed && named) throw bothWaysError(wrap.fingerprint);
    const matters = !removed && (keepsOthers(policy) || named !== undefined);
    const proved = matters && (await isProved(wrap, { stored, secret }, policy.keyring));
    present.push({ wrap, named, proved, removed });
  }
  return present;
}

function cannotKeepError(lost: PresentWrap[], { remove }: RekeyPolicy): EstreamError {
  const names = [...new Set(lost.map(({ wrap }) => recipientName(wrap.fingerprint)))].join(", ");
  const flags = remove ? "--rotate" : "--rotate --add";
  const message = lost.every(({ wrap }) => isKeyless(wrap.kind))
    ? `the archive does not say how to wrap for ${names}, so ${flags} cannot keep that`
    : lost.every(({ proved }) => proved)
      ? `this release does not know how to wrap for ${names}, so ${flags} cannot keep that`
      : `anyone could have listed ${names} as a recipient, so ${flags} gives them no new key`;
  const hint = remove
    ? "their key in -i, or --passphrase-file without -p, keeps them; -r and --wrap-command do too, but also take the removed key's place, so give those for this archive alone"
    : "name each one that should stay with -r KEY.pub, -p or --wrap-command; to drop the others, leave out --add";
  return new EstreamError("usage", message, { hint });
}

/** For `add`: each wrap is copied, unless it is in doubt and its recipient gets a sound one. */
function keptWraps(present: PresentWrap[], secret: Buffer): (Holder | undefined)[] {
  return present.map(({ wrap, named, proved, removed }) => {
    if (removed) return undefined;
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
  policy: RekeyPolicy,
): Promise<{ kept: (Wrapper | undefined)[]; substitutes: Wrapper[] }> {
  const kept: (Wrapper | undefined)[] = [];
  for (const { wrap, named, proved, removed } of present) {
    const key = proved && storedPublicKey(wrap);
    if (removed) kept.push(undefined);
    else
      kept.push(
        named ?? (key ? keyWrapper(key) : await policy.keyring.passphraseFor(wrap, secret)),
      );
  }
  // Passphrases and commands have no fingerprint, so each new one may replace one old one.
  const substitutes: Wrapper[] = [];
  const mayReplace = ({ kind }: Wrapper): boolean =>
    !kept.some((one) => one?.kind === kind) && !(policy.remove && kind === "passphrase");
  const spare = new Set(wanted.filter(mayReplace));
  const lost = present.filter(({ wrap, removed }, index) => {
    if (removed || kept[index]) return false;
    const isSame = (other: Wrapper | undefined): boolean =>
      other?.kind === wrap.kind && other.fingerprint === wrap.fingerprint;
    if (!isKeyless(wrap.kind)) return !kept.some(isSame);
    const substitute = [...spare].find(isSame);
    if (substitute && spare.delete(substitute)) substitutes.push(substitute);
    return !substitute;
  });
  if (lost.length > 0) throw cannotKeepError(lost, policy);
  return { kept, substitutes };
}

/** For a key that no identity opens. */
function planLocked(
  stored: StoredKey,
  wanted: Wrapper[],
  mustChange: boolean,
  policy: RekeyPolicy,
): KeyPlan {
  // Leaving such a key alone is what lets an interrupted run be repeated with the old identity.
  if (!mustChange && isListedAlready(stored, wanted, policy)) return { outcome: "listed" };
  if (!mustChange && policy.skipLocked) return { outcome: "locked" };
  const error = noKeyError(`the data key at byte ${stored.offset}`, stored.recipients);
  if (!mustChange) throw error;
  const hint =
    "it lists a key that is to be removed, so --skip-locked does not pass over it; give one of its keys with -i";
  throw reword(error, error.message, { hint });
}

export async function planKey(key: CurrentKey, policy: RekeyPolicy): Promise<KeyPlan> {
  const { stored, secret } = key;
  const wanted = await policy.recipientsFor(key);
  let loses = stored.wraps.filter((wrap) => policy.remove?.has(wrap)).length > 0;
  const gains = !policy.remove || policy.add === true || loses;
  if (wanted === undefined) return { outcome: "kept" };
  if (stored.plain && !(policy.encryptAll && gains && wanted.length > 0))
    return { outcome: "plain" };
  if (!policy.rotate && !loses && !(gains && wanted.length > 0)) return { outcome: "kept" };
  if (secret === undefined) return planLocked(stored, wanted, loses, policy);

  const present = await examineWraps(stored, secret, wanted, policy);
  loses = present.some(({ removed }) => removed);
  const served = new Set(present.flatMap(({ named, proved }) => (proved && named) || []));
  const nothingElse = keepsOthers(policy) ? !loses : present.every(({ proved }) => proved);
  if (!policy.rotate && served.size === wanted.length && nothingElse) return { outcome: "kept" };

  const { kept: staying, substitutes } =
    keepsOthers(policy) && policy.rotate
      ? await keptRecipients(present, secret, wanted, policy)
      : { kept: keepsOthers(policy) ? keptWraps(present, secret) : [], substitutes: [] };
  const newRecipients = gains
    ? wanted.filter((one) => !present.some(({ named }) => named === one))
    : substitutes;
  // Go reads only the first recipient, so the place in the list matters.
  const place = loses ? present.findIndex(({ removed }) => removed) : staying.length;
  const inOrder = (staying as (Holder | undefined)[]).toSpliced(place, 0, ...newRecipients);
  let holders = keepsOthers(policy)
    ? [...new Set(inOrder.flatMap((holder) => holder ?? []))]
    : wanted;
  if (holders.length === 0) {
    throw new EstreamError(
      "usage",
      `the data key at byte ${stored.offset} would have no recipient left`,
      {
        hint: "give -r KEY.pub, for a key to take the removed one's place",
      },
    );
  }
  refuseMixedStrength(holders, "leave out --add, and name all who should stay");
  const restsOnUnproved =
    loses && !holders.some((one) => "wrap" in one) && !present.some(({ proved }) => proved);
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
  return {
    outcome: "changed",
    secret,
    holders,
    restsOnCommands,
    restsOnUnproved,
    added,
    kept,
    dropped,
  };
}
