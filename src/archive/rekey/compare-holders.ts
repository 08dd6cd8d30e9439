// Compares the holders that a data key has with those that it should have. Whether a rekey changes the
// key, and all that it says about who gains and loses access, comes from this comparison.
import { isClassical } from "../../keys/recipients.js";
import { traitsOf } from "../../keys/kinds/traits.js";
import type { Wrap, Wrapper } from "../../keys/kinds/wrapper.js";
import { continues, identityOf, type PresentHolder, type WantedHolder } from "./wanted-holders.js";

export interface HolderComparison {
  /** The key's blocks must be written anew, even without a rotation. */
  differs: boolean;
  /** The present wraps, without those that are known to be false. */
  before: Wrap[];
  /** Recipients who gain the data key. */
  added: Wrapper[];
  /** Wraps whose holders keep the data key. A wrap that is known to be false gives no access to keep. */
  kept: Wrap[];
  /** Wraps whose recipients are no longer listed. */
  dropped: Wrap[];
  /** Wraps that are taken out, but whose successors do not get the data key because nothing proves the wraps. */
  withoutSuccessor: Wrap[];
  /** Someone leaves, and no holder who remains is known to be real. */
  restsOnUnproved: boolean;
  becomesPostQuantum: boolean;
  losesPostQuantum: boolean;
}

const isPostQuantum = ({ kind }: { kind: string }): boolean => traitsOf(kind).isPostQuantum;
const wrapsOf = (holders: PresentHolder[]): Wrap[] => holders.map(({ wrap }) => wrap);

export function compareHolders(before: PresentHolder[], after: WantedHolder[]): HolderComparison {
  const believed = before.filter(({ standing }) => standing !== "false");
  const proved = before.filter(({ standing }) => standing === "proved");
  const remains = (one: PresentHolder): boolean => after.some((holder) => continues(holder, one));
  const newWraps = after.filter((holder) => "wrapper" in holder);
  const newWrapsNotFor = (present: PresentHolder[]): Wrapper[] =>
    newWraps
      .filter((holder) => !present.some((one) => continues(holder, one)))
      .map(({ wrapper }) => wrapper);
  const certain = after.filter((one) => "wrapper" in one || one.copies.standing === "proved");
  const lacks = (wrapper: Wrapper): boolean =>
    !certain.some((holder) => identityOf(holder).fingerprint === wrapper.fingerprint);
  const someoneLeaves = before.some(({ leaves }) => leaves);
  const [oldKinds, newKinds] = [wrapsOf(before), after.map(identityOf)];
  return {
    differs: someoneLeaves || newWrapsNotFor(proved).length > 0,
    before: wrapsOf(believed),
    added: newWrapsNotFor(believed),
    kept: wrapsOf(believed.filter(remains)),
    dropped: wrapsOf(before.filter((one) => !remains(one))),
    withoutSuccessor: wrapsOf(
      before.filter(({ standing, successors }) => standing !== "proved" && successors.some(lacks)),
    ),
    restsOnUnproved: someoneLeaves && newWraps.length === 0 && !proved.some(remains),
    becomesPostQuantum: oldKinds.some(isClassical) && newKinds.some(isPostQuantum),
    losesPostQuantum: oldKinds.some(isPostQuantum) && newKinds.some(isClassical),
  };
}
