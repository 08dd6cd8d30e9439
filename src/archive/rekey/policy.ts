import { EstreamError } from "../../errors.js";
import type { NamedKeys } from "../../keys/key-names.js";
import { Memo, type Wrapper } from "../../keys/kinds/wrapper.js";
import { type OtherRecipients, Recipients } from "../../keys/recipients.js";
import type { KeyInputs } from "../../keys/select.js";
import { Keyring } from "../read/keyring.js";
import { type ReadOptions, requiredSigners } from "../read/reader.js";
import { signingKeyFrom } from "../write/writer.js";
import { isProved, type RekeyPolicy } from "./key-plan.js";

type Chooser = (
  listed: string[],
  proved: string[],
) => KeyInputs | undefined | Promise<KeyInputs | undefined>;

export interface ReplaceKeysOptions extends ReadOptions {
  /**
   * The new recipients. A function chooses them for each data key from its present recipients'
   * fingerprints (none for a plain key), and keeps the key as it is by giving undefined. Anyone can
   * add to `listed`, so give a key back only to those in `proved`.
   */
  to: KeyInputs | Chooser;
  /** A passphrase to encrypt for, beside `to`, which may then be empty. */
  newPassphrase?: OtherRecipients["passphrase"];
  /** For a KMS or a token, beside `to`, which may then be empty. */
  wrap?: OtherRecipients["wrap"];
  /** Keep the present recipients as well. */
  add?: boolean;
  /** Wrap plain keys too. */
  encryptAll?: boolean;
  /** Leave the keys that cannot be opened, in place of failing with `no-key`. */
  skipLocked?: boolean;
  /** Copy a writer's error block, in place of failing with `writer-error`. */
  passErrors?: boolean;
  /** Encrypt everything anew under fresh data keys, which is what a leaked key calls for. */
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

export function rekeyPolicy(
  options: ReplaceKeysOptions,
  keyring = new Keyring(options),
  remove?: NamedKeys,
): RekeyPolicy {
  const conflict = conflictIn(options);
  if (conflict) throw new EstreamError("usage", conflict);

  if (keyring.legacyKeys.length > 0) {
    throw new EstreamError("usage", "an older MinIO dump has no key block to replace", {
      hint: "unpack it, and pack the result",
    });
  }
  const { to, newPassphrase: passphrase, wrap } = options;
  const needsNone = remove !== undefined || (options.rotate && options.add);
  const fixed =
    typeof to === "function" ? undefined : new Recipients(to, { passphrase, wrap }, needsNone);
  // So that a repeated run can check the archives that it has done.
  if (fixed?.passphrase) keyring.addPassphrase(fixed.passphrase);
  // A recipient that is chosen again keeps its wrapper, which remembers the wraps that it made.
  const chosenBefore = new Memo<Wrapper>();
  const reuse = (wrapper: Wrapper): Promise<Wrapper> =>
    chosenBefore.get(wrapper.fingerprint, () => Promise.resolve(wrapper));
  return {
    ...options,
    keyring,
    remove,
    signers: requiredSigners(options),
    signingKey: signingKeyFrom(options.sign),
    recipientsFor: async (key) => {
      if (typeof to !== "function") return fixed?.wrappers();
      const proved: string[] = [];
      for (const wrap of key.stored.wraps) {
        if (await isProved(wrap, key, keyring)) proved.push(wrap.fingerprint);
      }
      const chosen = await to([...key.stored.recipients], proved);
      if (chosen === undefined) return undefined;
      return Promise.all((await new Recipients(chosen).wrappers()).map(reuse));
    },
  };
}
