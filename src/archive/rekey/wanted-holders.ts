// The rule of a rekey: given who holds a data key now and what was asked, who should hold it afterwards.
//
// Anyone can edit an archive's list of recipients. So a new wrap is made only for a recipient whom the
// caller named for every data key, for the successor of a proved holder, or to renew a proved holder's
// own wrap. This file has no I/O and no cryptography; key-plan.ts gathers the facts for it.
import { isKeyless, type Wrap, type Wrapper } from "../../keys/kinds/wrapper.js";

/**
 * How far a wrap can be believed. It is "proved" if the data key vouches for it or the caller's private
 * key opens it, and "false" if it is not proved and its voucher belongs to some other data key. Otherwise
 * it is "unproved", as are most wraps in archives from before vouchers.
 */
export type Standing = "proved" | "unproved" | "false";

/** One wrap that a data key has now, and what the request says about it. */
export interface PresentHolder {
  wrap: Wrap;
  standing: Standing;
  /** The request takes this wrap out. */
  leaves: boolean;
  /** The recipients who are to take this holder's place. */
  successors: Wrapper[];
  /** The recipient in the request that this wrap claims to be for, if there is one. */
  namesake: Wrapper | undefined;
  /** For a rotation: wraps a new data key for the very holder of this wrap, if that is known to be possible. */
  renewer: Wrapper | undefined;
}

export interface HolderRequest {
  /** The recipients who get every data key. */
  everywhere: Wrapper[];
  /** The list of recipients is written anew, with only those in `everywhere` and in their order. */
  replacesAll: boolean;
  /** The data key is replaced, so no wrap can be copied. */
  rotate: boolean;
  /** Passphrases and wrap commands that, in a rotation, may each stand in for one wrap of their kind. */
  standIns: Wrapper[];
}

/** A present wrap to copy, or a recipient to make a new wrap for. */
export type WantedHolder = { copies: PresentHolder } | NewWrap;

interface NewWrap {
  wrapper: Wrapper;
  /**
   * The present holder who keeps access through this wrap. Passphrases and commands have no fingerprint,
   * so only this link shows that one of them stays.
   */
  renews?: PresentHolder;
}

export interface WantedHolders {
  holders: WantedHolder[];
  /** Holders who should stay, but for whom a rotation has no way, or no right, to make a new wrap. */
  stranded: PresentHolder[];
}

const isProved = ({ standing }: PresentHolder): boolean => standing === "proved";

export function identityOf(holder: WantedHolder): { kind: string; fingerprint: string } {
  return "copies" in holder ? holder.copies.wrap : holder.wrapper;
}

/** Whether `holder` is for the recipient that `present` names. */
export function continues(holder: WantedHolder, present: PresentHolder): boolean {
  const { kind, fingerprint } = identityOf(holder);
  if (isKeyless(kind)) return ("copies" in holder ? holder.copies : holder.renews) === present;
  return kind === present.wrap.kind && fingerprint === present.wrap.fingerprint;
}

/**
 * A passphrase or a wrap command cannot be recognised from its wrap. So a rotation pairs those that the
 * caller gave with the wraps of their kind, in order, and returns the pairs.
 */
function pairStandIns(
  staying: PresentHolder[],
  standIns: Wrapper[],
  entitled: Set<Wrapper>,
): Map<PresentHolder, NewWrap> {
  const pairs = new Map<PresentHolder, NewWrap>();
  for (const kind of new Set(standIns.map((wrapper) => wrapper.kind))) {
    const present = staying.filter(({ wrap }) => wrap.kind === kind);
    const given = standIns.filter((wrapper) => wrapper.kind === kind);
    if (present.some(({ renewer }) => renewer)) continue;
    for (const [at, wrapper] of given.slice(0, present.length).entries()) {
      // With more commands than wraps, pairing would guess which of them had this data key.
      const mayRenew = isProved(present[at]) && given.length <= present.length;
      // Only a command that merely renews a wrap counts as the same holder. A new passphrase is a new
      // holder, and so is a command that the caller has added.
      const renews = kind === "command" && !entitled.has(wrapper) ? present[at] : undefined;
      if (mayRenew || entitled.has(wrapper)) pairs.set(present[at], { wrapper, renews });
    }
  }
  return pairs;
}

function withoutRepeats(holders: WantedHolder[]): WantedHolder[] {
  const seen = new Set<unknown>();
  return holders.filter((holder) => {
    if ("copies" in holder) return true;
    const { kind, fingerprint } = holder.wrapper;
    const id = isKeyless(kind) ? holder.wrapper : fingerprint;
    return !seen.has(id) && seen.add(id);
  });
}

/** Returns the holders that a data key should have, in the order in which to store them. */
export function wantedHolders(present: PresentHolder[], request: HolderRequest): WantedHolders {
  const staying = present.filter(({ leaves }) => !leaves);
  const newWrap = (wrapper: Wrapper): WantedHolder => ({
    wrapper,
    renews: present.find(({ namesake }) => namesake === wrapper),
  });
  if (request.replacesAll) return { holders: request.everywhere.map(newWrap), stranded: [] };

  const successorsOf = (one: PresentHolder): Wrapper[] => (isProved(one) ? one.successors : []);
  const heirs = new Set(present.flatMap(successorsOf));
  const entitled = new Set([...heirs, ...request.everywhere]);
  const standIns = pairStandIns(staying, request.rotate ? request.standIns : [], entitled);

  const carryOver = (one: PresentHolder): WantedHolder | undefined => {
    const { namesake, renewer } = one;
    if (namesake && entitled.has(namesake)) {
      // A successor may become the only holder, so it gets a new wrap even if it has a vouched one: a
      // voucher does not show that a wrap really opens.
      const mayCopy = !request.rotate && !(heirs.has(namesake) && !isKeyless(namesake.kind));
      const isServed = staying.some((other) => other.namesake === namesake && isProved(other));
      if (!mayCopy || !isServed) return newWrap(namesake);
      return isProved(one) ? { copies: one } : undefined;
    }
    if (!request.rotate) return { copies: one };
    if (renewer) return { wrapper: renewer, renews: one };
    // A stand-in that gets this data key in any case is listed with the other newcomers.
    const standIn = standIns.get(one);
    return standIn && !entitled.has(standIn.wrapper) ? standIn : undefined;
  };
  const newcomers = (wrappers: Wrapper[]): WantedHolder[] =>
    wrappers.filter((one) => !staying.some(({ namesake }) => namesake === one)).map(newWrap);

  // Go reads only the first recipient, so a newcomer takes the place of the holder who leaves.
  const holders = withoutRepeats([
    ...present.flatMap((one) =>
      one.leaves
        ? newcomers([...successorsOf(one), ...request.everywhere])
        : (carryOver(one) ?? []),
    ),
    ...newcomers(request.everywhere),
  ]);
  const isStranded = (one: PresentHolder): boolean =>
    !standIns.has(one) &&
    !(one.namesake && entitled.has(one.namesake)) &&
    !(one.renewer ?? holders.some((holder) => continues(holder, one)));
  return { holders, stranded: staying.filter(isStranded) };
}
