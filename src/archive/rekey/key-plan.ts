// Plans what a rekey does with one data key. It finds out what is known of each present wrap, asks
// wanted-holders.ts who should hold the key, and refuses a result that would lose or leak access.
import { EstreamError, reword } from "../../errors.js";
import { isVouchedFor, vouchFor } from "../../format/data-key.js";
import { keyWrapper, storedPublicKey } from "../../keys/kinds/key-pairs.js";
import { withCheck } from "../../keys/kinds/outside.js";
import { isKeyless, type Wrap, type Wrapper } from "../../keys/kinds/wrapper.js";
import { refuseMixedStrength } from "../../keys/recipients.js";
import { type Keyring, noKeyError, recipientName } from "../read/keyring.js";
import type { CurrentKey } from "../read/open-stream.js";
import type { Holder, StoredKey } from "../stored-key.js";
import { compareHolders, type HolderComparison } from "./compare-holders.js";
import type { KeyRequest, RekeyPolicy } from "./request.js";
import {
  identityOf,
  type PresentHolder,
  type Standing,
  type WantedHolder,
  wantedHolders,
} from "./wanted-holders.js";

export interface KeyChange {
  outcome: "changed";
  secret: Buffer;
  holders: Holder[];
  comparison: HolderComparison;
  /** Only the output of new wrap commands will open the key. */
  restsOnCommands: boolean;
}

export interface UnchangedKey {
  /** "listed" is a key that does not open, but claims to be for exactly the right recipients. */
  outcome: "kept" | "listed" | "locked" | "plain";
  /** The key's wraps, without those that are known to be false. */
  believed: Wrap[];
}

export type KeyPlan = KeyChange | UnchangedKey;

export async function standingOf(
  wrap: Wrap,
  { stored, secret }: CurrentKey,
  keyring: Keyring,
): Promise<Standing> {
  // Anyone can vouch with a key that is stored in the clear.
  if (secret === undefined || stored.plain) return "unproved";
  if (isVouchedFor(wrap, secret) || (await keyring.confirms(wrap, secret))) return "proved";
  return wrap.voucher ? "false" : "unproved";
}

async function leaveAlone(
  outcome: UnchangedKey["outcome"],
  key: CurrentKey,
  { keyring }: RekeyPolicy,
): Promise<UnchangedKey> {
  const believed: Wrap[] = [];
  for (const wrap of key.stored.wraps)
    if (!wrap.voucher || (await standingOf(wrap, key, keyring)) !== "false") believed.push(wrap);
  return { outcome, believed };
}

function names(wraps: Wrap[]): string {
  return [...new Set(wraps.map(({ fingerprint }) => recipientName(fingerprint)))].join(", ");
}

async function renewerOf(
  wrap: Wrap,
  standing: Standing,
  secret: Buffer,
  policy: RekeyPolicy,
): Promise<Wrapper | undefined> {
  if (wrap.kind === "passphrase")
    return policy.changesPassphrase ? undefined : policy.keyring.passphraseFor(wrap, secret);
  const publicKey = standing === "proved" && storedPublicKey(wrap);
  return publicKey ? keyWrapper(publicKey) : undefined;
}

async function examine(
  wrap: Wrap,
  key: CurrentKey & { secret: Buffer },
  request: KeyRequest,
  policy: RekeyPolicy,
): Promise<PresentHolder> {
  const candidate = request.named.findLast(({ fingerprint }) => fingerprint === wrap.fingerprint);
  const namesake = (await candidate?.owns(wrap, key.secret)) ? candidate : undefined;
  // Only its own key can prove a predecessor that has no voucher, so that is worth asking a passphrase for.
  if (!wrap.voucher && policy.takesOut(wrap) && request.successorsOf(wrap).length > 0)
    await policy.keyring.fetchKeyFor(wrap);
  const standing = await standingOf(wrap, key, policy.keyring);
  const isNamedBothWays = namesake !== undefined && policy.remove?.has(wrap) === true;
  if (isNamedBothWays) checkNamedBothWays(wrap, policy);
  const leaves = request.replacesAll
    ? !namesake || standing !== "proved"
    : policy.takesOut(wrap) && !isNamedBothWays;
  const needsRenewer = request.rotate && !request.replacesAll && !leaves;
  return {
    wrap,
    standing,
    leaves,
    namesake,
    successors: leaves ? request.successorsOf(wrap) : [],
    renewer: needsRenewer ? await renewerOf(wrap, standing, key.secret, policy) : undefined,
  };
}

/** Only a passphrase may be both removed and new, which is what a repeated change of passphrase finds. */
function checkNamedBothWays({ kind, fingerprint }: Wrap, policy: RekeyPolicy): void {
  if (!isKeyless(kind)) {
    const message = `${recipientName(fingerprint)} is named both to stay and to be removed`;
    throw new EstreamError("usage", message);
  }
  if (policy.passphraseServesBoth) throw samePassphraseError();
}

function samePassphraseError(): EstreamError {
  return new EstreamError("usage", "the new passphrase is the same as the one to be removed", {
    hint: "--passphrase-file and ESTREAM_PASSPHRASE serve as both the old passphrase and that of -p; give another with --new-passphrase-file",
  });
}

function strandedError(stranded: PresentHolder[], { mode }: RekeyPolicy): EstreamError {
  const who = names(stranded.map(({ wrap }) => wrap));
  const flags = mode === "add" ? "--rotate --add" : "--rotate";
  const message = stranded.every(
    ({ wrap, standing }) => isKeyless(wrap.kind) && standing !== "false",
  )
    ? `the archive does not say how to wrap for ${who}, so ${flags} cannot keep that`
    : stranded.every(({ standing }) => standing === "proved")
      ? `this release does not know how to wrap for ${who}, so ${flags} cannot keep that`
      : `anyone could have listed ${who} as a recipient, so ${flags} gives them no new key`;
  const hint =
    mode === "add"
      ? "name each one that should stay with -r KEY.pub, -p or --wrap-command; to drop the others, leave out --add"
      : mode === "remove"
        ? "their key in -i, or --passphrase-file without -p, keeps them; -r and --wrap-command do too, but also take the removed key's place, so give those for this archive alone"
        : "to keep them, give their key with -i, their passphrase with --passphrase-file, or one --wrap-command for each command wrap; to drop them, give --remove";
  return new EstreamError("usage", message, { hint });
}

/** Throws if the change would leave the data key to nobody, or if it rests on a wrap that cannot be judged. */
function checkSafe(stored: StoredKey, after: WantedHolder[], comparison: HolderComparison): void {
  const key = `the data key at byte ${stored.offset}`;
  const { withoutSuccessor, restsOnUnproved } = comparison;
  const hasVouchers = stored.wraps.some(({ voucher }) => voucher);
  // A wrap with no voucher is probably real, and once it is gone nothing shows where it was. That holds
  // even beside vouched wraps, because a rekey of an older archive vouches only for those it can prove.
  const mayBeReal = withoutSuccessor.some(({ voucher }) => !voucher);
  if (mayBeReal || (withoutSuccessor.length > 0 && after.length === 0)) {
    const message = `nothing proves that ${names(withoutSuccessor)} can open ${key}, so no successor may have it`;
    throw new EstreamError("usage", message, {
      hint: "give that key with -i as well; or use --remove OLD alone, with --add -r NEW if the successor should open this archive",
    });
  }
  if (after.length === 0) {
    throw new EstreamError("usage", `${key} would have no recipient left`, {
      hint: "put a key in the removed one's place with --replace OLD=NEW",
    });
  }
  if (restsOnUnproved && hasVouchers) {
    throw new EstreamError(
      "usage",
      `${key} would have no recipient left who is proved to be real`,
      {
        hint: "give the key of one who stays with -i as well, or put a key in the removed one's place with --replace OLD=NEW",
      },
    );
  }
  refuseMixedStrength(
    after.map(identityOf),
    "replace all of its classical keys in one run, or name everyone who should stay with -r alone",
  );
}

/** Plans for a data key that the caller's keys do not open. */
function lockedOutcome(
  stored: StoredKey,
  request: KeyRequest,
  policy: RekeyPolicy,
): "listed" | "locked" {
  const error = noKeyError(`the data key at byte ${stored.offset}`, stored.recipients);
  if (stored.wraps.some(policy.takesOut)) {
    const hint =
      "it lists a key that is to be removed, so --skip-locked does not pass over it; give one of its keys with -i";
    throw reword(error, error.message, { hint });
  }
  // Leaving a key that is listed as wanted is what lets an interrupted run be repeated with the old
  // identity. A passphrase or a command has no fingerprint, so its listing says nothing.
  const listed = new Set(stored.recipients);
  const listsAllWanted = request.everywhere.every(
    ({ kind, fingerprint }) => !isKeyless(kind) && listed.has(fingerprint),
  );
  // After a removal, a key that was rotated is listed just like one that never was.
  const needsNothingElse = policy.removes
    ? !request.rotate
    : listed.size === request.everywhere.length;
  if (listsAllWanted && needsNothingElse) return "listed";
  if (policy.skipLocked) return "locked";
  throw error;
}

function holderFor(wanted: WantedHolder, secret: Buffer): Holder {
  if ("wrapper" in wanted) return wanted.wrapper;
  const { wrap, standing } = wanted.copies;
  return standing === "proved" ? vouchFor(wrap, secret) : wrap;
}

export async function planKey(key: CurrentKey, policy: RekeyPolicy): Promise<KeyPlan> {
  const { stored, secret } = key;
  const request = await policy.requestFor(key, policy.rotate === true);
  if (request === undefined) return leaveAlone("kept", key, policy);
  // Every wrap is looked at, so that the policy learns which of its keys some archive lists.
  const someoneLeaves = stored.wraps.filter(policy.takesOut).length > 0;
  const someoneJoins = request.everywhere.length > 0;
  if (stored.plain && !(policy.encryptAll && someoneJoins)) return leaveAlone("plain", key, policy);
  if (!request.rotate && !someoneLeaves && !someoneJoins) return leaveAlone("kept", key, policy);
  if (secret === undefined) return leaveAlone(lockedOutcome(stored, request, policy), key, policy);

  const before: PresentHolder[] = [];
  for (const wrap of stored.wraps)
    before.push(await examine(wrap, { ...key, secret }, request, policy));
  const { holders: after, stranded } = wantedHolders(before, request);
  if (stranded.length > 0) throw strandedError(stranded, policy);
  const comparison = compareHolders(before, after);
  if (!request.rotate && !comparison.differs) return leaveAlone("kept", key, policy);
  checkSafe(stored, after, comparison);

  const holders = after.map((wanted) => holderFor(wanted, secret));
  // Copied wraps count as a way in, as one has just opened the key. A plain key's were never tried.
  const waysIn = holders.filter((holder) => "wrap" in holder || !stored.plain);
  const restsOnCommands = waysIn.every((holder) => "wrap" in holder && holder.kind === "command");
  if (restsOnCommands && policy.checkWrap) {
    const first = holders.findIndex((holder) => "wrap" in holder);
    holders[first] = withCheck(holders[first] as Wrapper, policy.checkWrap);
  }
  return { outcome: "changed", secret, holders, comparison, restsOnCommands };
}
