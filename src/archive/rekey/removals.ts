// Reads and checks the options of a rekey that take recipients out: `remove`, `replace` and `onlyFor`.
import { EstreamError } from "../../errors.js";
import type { WrappedKey } from "../../format/blocks.js";
import { NamedKeys } from "../../keys/key-names.js";
import { publicBytes } from "../../keys/key.js";
import type { Wrapper } from "../../keys/kinds/wrapper.js";
import { Recipients } from "../../keys/recipients.js";
import type { KeyInputs } from "../../keys/select.js";
import { EMPTY } from "../../text/bytes.js";
import { recipientName } from "../read/keyring.js";

export interface RemovalOptions {
  /** Keys or fingerprints to take out. All other recipients stay. */
  remove?: KeyInputs;
  /** Puts each `new` key exactly where the `old` key or fingerprint was. All pairs apply at once. */
  replace?: readonly { old: KeyInputs; new: KeyInputs }[];
  /** A team's keys or fingerprints, `"passphrase"` and `"command"`. Everyone else is taken out, and nobody is added. */
  onlyFor?: KeyInputs;
}

interface Replacement {
  old: NamedKeys;
  successors: Wrapper[];
}

/** Whether a list of keys names this recipient, who must be a key pair. */
function isIn(list: NamedKeys, { kind, publicKey }: Wrapper): boolean {
  return list.has({ kind, publicKey: publicBytes(publicKey!), wrapped: EMPTY });
}

async function loadReplacements(pairs: RemovalOptions["replace"]): Promise<Replacement[]> {
  if (pairs === undefined) return [];
  const isPair = (pair: { old?: unknown; new?: unknown } | null): boolean =>
    pair?.old !== undefined && pair.new !== undefined;
  if (!(pairs instanceof Array) || pairs.length === 0 || !pairs.every(isPair))
    throw new EstreamError("usage", "replace must be a list of one or more { old, new } pairs");
  // A key that several pairs name must be one recipient, or it would be wrapped for twice.
  const known = new Map<string, Wrapper>();
  const replacements: Replacement[] = [];
  for (const pair of pairs) {
    const wrappers = await new Recipients(pair.new).wrappers();
    for (const one of wrappers) if (!known.has(one.fingerprint)) known.set(one.fingerprint, one);
    replacements.push({
      old: await NamedKeys.load(pair.old, "replace"),
      successors: wrappers.map(({ fingerprint }) => known.get(fingerprint)!),
    });
  }
  return replacements;
}

export class Removals {
  private constructor(
    readonly remove: NamedKeys | undefined,
    readonly onlyFor: NamedKeys | undefined,
    private readonly replacements: Replacement[],
  ) {}

  /** Returns undefined if the options take nobody out. */
  static async load({ remove, replace, onlyFor }: RemovalOptions): Promise<Removals | undefined> {
    if ([remove, replace, onlyFor].every((option) => option === undefined)) return undefined;
    const removals = new Removals(
      remove === undefined ? undefined : await NamedKeys.load(remove, "remove"),
      onlyFor === undefined ? undefined : await NamedKeys.load(onlyFor, "onlyFor"),
      await loadReplacements(replace),
    );
    removals.refuseContradictions();
    return removals;
  }

  /** Whether `replace` or `onlyFor` was given. Those promise that nobody else gains access. */
  get isExact(): boolean {
    return this.onlyFor !== undefined || this.replacements.length > 0;
  }

  get successors(): Wrapper[] {
    return this.replacements.flatMap(({ successors }) => successors);
  }

  /** The successors that are themselves replaced, so that a second run would move access again. */
  get chained(): Wrapper[] {
    return this.successors.filter((one) => this.replacements.some(({ old }) => isIn(old, one)));
  }

  /** The keys to remove or replace that no wrap has matched so far. */
  get unseen(): string[] {
    const lists = [this.remove, ...this.replacements.map(({ old }) => old)];
    return [...new Set(lists.flatMap((list) => [...(list?.unseen ?? [])]))];
  }

  takesOut(wrap: WrappedKey): boolean {
    // Each list is asked, because asking is how it learns that an archive has its key.
    const answers = [
      this.remove?.has(wrap),
      this.onlyFor && !this.onlyFor.has(wrap),
      ...this.replacements.map(({ old }) => old.has(wrap)),
    ];
    return answers.includes(true);
  }

  successorsOf(wrap: WrappedKey): Wrapper[] {
    return this.replacements.flatMap(({ old, successors }) => (old.has(wrap) ? successors : []));
  }

  private refuseContradictions(): void {
    for (const { old, successors } of this.replacements) {
      for (const one of successors) {
        const problem =
          (isIn(old, one) && "is to replace itself") ||
          (this.remove && isIn(this.remove, one) && "is named both to stay and to be removed") ||
          (this.onlyFor && !isIn(this.onlyFor, one) && "is a new key, but is not in --only-for");
        if (problem)
          throw new EstreamError("usage", `${recipientName(one.fingerprint)} ${problem}`);
      }
    }
  }
}
