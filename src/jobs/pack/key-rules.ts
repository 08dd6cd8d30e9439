// Makes the data keys of a pack, and chooses one for each name by --recipient-for and --clear.
import { listOf, pairsOf, refuseTogether } from "../../archive/options.js";
import { type DataKey, KeyStore } from "../../archive/stored-key.js";
import { EstreamError } from "../../errors.js";
import type { JobControl } from "../../io/job-control.js";
import { type OtherRecipients, Recipients } from "../../keys/recipients.js";
import type { KeyInputs } from "../../keys/select.js";
import { quote } from "../../text/messages.js";
import type { Ambiguities } from "../../tree/patterns/ambiguities.js";
import { Gitignore, type NameTest, ruleAmbiguities } from "../../tree/patterns/gitignore.js";

export interface KeyRuleOptions extends OtherRecipients {
  /**
   * The public keys to encrypt for. A pack needs at least one recipient, or `plainKey`, or `encrypt:
   * false`.
   */
  recipients?: KeyInputs;
  /** Encrypt, but store the data key in the clear for a later `replaceKeys`. */
  plainKey?: boolean;
  encrypt?: boolean;
  /**
   * Maps globs to recipients, who replace the usual ones for the names that match. The first matching
   * glob counts.
   */
  recipientFor?: Record<string, KeyInputs> | ReadonlyMap<string, KeyInputs>;
  /** Globs for the names that are left unencrypted. */
  clear?: string | readonly string[];
}

interface KeyRule {
  flag: string;
  globs: string[];
  test: NameTest;
  ambiguities: Ambiguities;
  key: DataKey | undefined;
  used: boolean;
}

function defaultRecipients(options: KeyRuleOptions, control: JobControl): Recipients | undefined {
  const { recipients, passphrase, wrap, plainKey, encrypt } = options;
  const named = (recipients ?? passphrase ?? wrap) !== undefined;
  refuseTogether({ recipients: named, plainKey, "encrypt: false": encrypt === false });
  if (named) {
    const racing = [wrap ?? []]
      .flat()
      .map((one) => (typeof one === "function" ? control.racing(one) : one));
    return new Recipients(recipients, { passphrase, wrap: racing });
  }
  if (plainKey || encrypt === false) return undefined;
  throw new EstreamError("usage", "pack needs to know whom the archive is for", {
    hint: "give recipients or a passphrase, or else plainKey or encrypt: false",
  });
}

/** Decides which key each stream of a pack goes under, if any. */
export class KeyRules {
  /** The data key for names that match no rule. It is undefined with `encrypt: false`. */
  defaultKey: DataKey | undefined;
  private readonly rules: KeyRule[] = [];

  static async load(options: KeyRuleOptions, control: JobControl): Promise<KeyRules> {
    const rules = new KeyRules();
    const store = new KeyStore();
    const recipients = defaultRecipients(options, control);
    for (const [glob, keys] of pairsOf(options.recipientFor, "recipientFor")) {
      rules.addRule(
        "--recipient-for",
        [glob],
        await store.newKey(await new Recipients(keys).wrappers()),
      );
    }
    // The --clear rule comes last, so that a name that matches both kinds of rule is encrypted.
    const clear = listOf(options.clear, "clear");
    if (clear.length > 0) rules.addRule("--clear", clear, undefined);
    if (options.encrypt !== false)
      rules.defaultKey = await store.newKey((await recipients?.wrappers()) ?? []);
    return rules;
  }

  /** Returns the data key for a name, or undefined if its stream is not encrypted. */
  keyFor(name: string): DataKey | undefined {
    for (const rule of this.rules) {
      rule.ambiguities.see(name);
      if (!rule.test(name)) continue;
      rule.used = true;
      return rule.key;
    }
    return this.defaultKey;
  }

  /**
   * Returns warnings about globs that matched nothing or are ambiguous. Call it after the last
   * `keyFor`.
   */
  warnings(): string[] {
    return this.rules.flatMap(({ flag, globs, ambiguities, used }) => {
      const ambiguous = globs.flatMap((glob) => ambiguities.warning(glob, flag) ?? []);
      if (used) return ambiguous;
      return [`${flag} ${globs.map(quote).join(", ")} matched nothing`, ...ambiguous];
    });
  }

  private addRule(flag: string, globs: string[], key: DataKey | undefined): void {
    const test = new Gitignore(globs).matches;
    this.rules.push({ flag, globs, test, ambiguities: ruleAmbiguities(globs), key, used: false });
  }
}
