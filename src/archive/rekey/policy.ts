// Checks the options of a rekey, and turns them into a RekeyPolicy.
import { EstreamError } from "../../errors.js";
import { isKeyless, Memo, type Wrapper } from "../../keys/kinds/wrapper.js";
import { type OtherRecipients, Recipients } from "../../keys/recipients.js";
import type { KeyInputs } from "../../keys/select.js";
import { EMPTY } from "../../text/bytes.js";
import { Keyring } from "../read/keyring.js";
import type { CurrentKey } from "../read/open-stream.js";
import { type ReadOptions, requiredSigners } from "../read/reader.js";
import { signingKeyFrom } from "../write/writer.js";
import { standingOf } from "./key-plan.js";
import type { Removals } from "./removals.js";
import type { KeyRequest, RekeyMode, RekeyPolicy } from "./request.js";

type Chooser = (
  listed: string[],
  proved: string[],
) => KeyInputs | undefined | Promise<KeyInputs | undefined>;

export interface ReplaceKeysOptions extends ReadOptions {
  /**
   * The new recipients, or a function that chooses them for each data key. The function is passed the
   * fingerprints of the key's present recipients (none for a plain key), and returns undefined to leave
   * the key as it is. Anyone who can edit the archive can add to `listed`, so choose again only recipients
   * that are in `proved`.
   */
  to: KeyInputs | Chooser;
  /** A passphrase to encrypt for, beside `to`, which may then be empty. */
  newPassphrase?: OtherRecipients["passphrase"];
  /**
   * A function that wraps the data key with a KMS or a token. It is a recipient beside `to`, which may
   * then be empty.
   */
  wrap?: OtherRecipients["wrap"];
  /** Keep the present recipients as well. */
  add?: boolean;
  /** Wrap plain keys too. */
  encryptAll?: boolean;
  /** Leave the keys that cannot be opened, in place of failing with `no-key`. */
  skipLocked?: boolean;
  /** Copy a writer's error block, in place of failing with `writer-error`. */
  passErrors?: boolean;
  /** Encrypt every stream again under new data keys. Use this if a key has leaked. */
  rotate?: boolean;
  /** With `rotate`: sign the new archive. */
  sign?: KeyInputs;
  /** With `rotate`: let a signed archive lose its signature. */
  dropSignature?: boolean;
  /** Whether to end the output. Default true. */
  end?: boolean;
}

function conflictIn(options: ReplaceKeysOptions): string | undefined {
  if (typeof options.to === "function" && (options.newPassphrase ?? options.wrap) !== undefined) {
    return "newPassphrase and wrap take a list of recipients as `to`";
  }
  if (!options.rotate) {
    const aboutSignature = options.sign !== undefined || options.dropSignature;
    return aboutSignature ? "rewrapping keeps a signature; only rotating can change it" : undefined;
  }
  if (typeof options.to === "function") return "rotating takes a list of recipients";
  if (options.passErrors)
    return "an archive with a writer's error can be rewrapped, but not rotated";
  return undefined;
}

/** Under `replace` and `onlyFor`, returns why another option would add someone or could do nothing. */
function conflictWithExact(options: ReplaceKeysOptions, removals: Removals): string | undefined {
  const { to, add, encryptAll, newPassphrase, wrap, rotate } = options;
  if ([to].flat().length > 0 || add || encryptAll)
    return "--replace and --only-for add nobody else, so -r, --add and --encrypt-all need a run of their own";
  if ((newPassphrase ?? wrap) !== undefined && !rotate)
    return "with --replace or --only-for, a new passphrase or wrap command only renews one that an archive has, which takes --rotate";
  for (const [kind, given] of Object.entries({ passphrase: newPassphrase, command: wrap })) {
    if (
      [given ?? []].flat().length > 0 &&
      removals.takesOut({ kind, publicKey: EMPTY, wrapped: EMPTY })
    )
      return `every ${kind} is to be taken out, so the new one would go nowhere; with --replace or --only-for, it renews only a ${kind} that stays`;
  }
  return undefined;
}

function keyRequest(
  mode: RekeyMode,
  given: Wrapper[],
  removals: Removals | undefined,
  rotate: boolean,
): KeyRequest {
  // Beside `remove`, a new passphrase is a successor, and must not push out one that was not named.
  const mayStandIn = ({ kind }: Wrapper): boolean =>
    isKeyless(kind) && !(kind === "passphrase" && removals && mode !== "exact");
  return {
    rotate,
    replacesAll: mode === "set",
    everywhere: mode === "set" || mode === "add" ? given : [],
    standIns: given.filter(mayStandIn),
    named: mode === "exact" ? removals!.successors : given,
    successorsOf: (wrap) => (mode === "remove" ? given : (removals?.successorsOf(wrap) ?? [])),
  };
}

/** Returns a function that asks the caller's `choose` whom a data key should be for. */
function choosing(
  choose: Chooser,
  keyring: Keyring,
): (key: CurrentKey) => Promise<Wrapper[] | undefined> {
  // A recipient that is chosen again keeps its wrapper, which remembers the wraps that it made.
  const chosenBefore = new Memo<Wrapper>();
  const reuse = (wrapper: Wrapper): Promise<Wrapper> =>
    chosenBefore.get(wrapper.fingerprint, () => Promise.resolve(wrapper));
  return async (key) => {
    const proved: string[] = [];
    for (const wrap of key.stored.wraps) {
      if ((await standingOf(wrap, key, keyring)) === "proved") proved.push(wrap.fingerprint);
    }
    const chosen = await choose([...key.stored.recipients], proved);
    if (chosen === undefined) return undefined;
    return Promise.all((await new Recipients(chosen).wrappers()).map(reuse));
  };
}

function isSamePassphrase({ passphrase, newPassphrase }: ReplaceKeysOptions): boolean {
  if (passphrase === undefined || newPassphrase === undefined) return false;
  return (
    typeof passphrase !== "function" && Buffer.from(passphrase).equals(Buffer.from(newPassphrase))
  );
}

export function rekeyPolicy(
  options: ReplaceKeysOptions & Partial<Pick<RekeyPolicy, "passphraseServesBoth">>,
  keyring = new Keyring(options),
  removals?: Removals,
): RekeyPolicy {
  const conflict =
    conflictIn(options) ?? (removals?.isExact && conflictWithExact(options, removals));
  if (conflict) throw new EstreamError("usage", conflict);
  if (keyring.legacyKeys.length > 0) {
    throw new EstreamError("usage", "an older MinIO dump has no key block to replace", {
      hint: "unpack it, and pack the result",
    });
  }
  const { to, newPassphrase: passphrase, wrap, add, rotate } = options;
  const mode = removals?.isExact ? "exact" : add ? "add" : removals ? "remove" : "set";
  const mayNameNobody = removals !== undefined || (rotate && add);
  const fixed =
    typeof to === "function" ? undefined : new Recipients(to, { passphrase, wrap }, mayNameNobody);
  // A repeated run needs the new passphrase to check the archives that it has done.
  if (fixed?.passphrase) keyring.addPassphrase(fixed.passphrase);
  const recipientsFor = fixed?.wrappers ?? choosing(to as Chooser, keyring);
  const passphraseServesBoth = options.passphraseServesBoth === true || isSamePassphrase(options);
  // A passphrase that is both the old and the new one renews only the wraps that it opens.
  const onlyOpens = ({ kind }: Wrapper): boolean =>
    mode === "exact" && passphraseServesBoth && kind === "passphrase";
  return {
    ...options,
    keyring,
    mode,
    removes: removals !== undefined,
    takesOut: (wrap) => removals?.takesOut(wrap) ?? false,
    remove: removals?.remove,
    onlyFor: removals?.onlyFor,
    changesPassphrase: mode === "exact" && passphrase !== undefined && !passphraseServesBoth,
    passphraseServesBoth,
    signers: requiredSigners(options),
    signingKey: signingKeyFrom(options.sign),
    async requestFor(key, rotates) {
      const given = (await recipientsFor(key))?.filter((one) => !onlyOpens(one));
      return given && keyRequest(mode, given, removals, rotates);
    },
  };
}
