import { type DataKey, newDataKey } from "../archive/data-key.js";
import { EstreamError } from "../errors.js";
import { type KeyInputs, requireKeys } from "../keys/load.js";
import { quote } from "../text/escape.js";
import { Gitignore, type NameTest } from "../tree/patterns/gitignore.js";
import { listOf, refuseTogether } from "./job.js";

export interface KeyRuleOptions {
  /** The public keys to encrypt for. One of this, `plainKey` and `encrypt: false` is required. */
  recipients?: KeyInputs;
  /** Encrypt, but store the data key in the clear for a later `replaceKeys`. */
  plainKey?: boolean;
  encrypt?: boolean;
  /** Other recipients for what a glob matches. The first glob that matches counts. */
  recipientFor?: Record<string, KeyInputs> | ReadonlyMap<string, KeyInputs>;
  /** Globs for what to leave unencrypted. */
  clear?: string | readonly string[];
}

interface KeyRule {
  option: string;
  test: NameTest;
  key: DataKey | undefined;
  used: boolean;
}

/** The pairs of an option that is an object or a Map. */
export function pairsOf<T>(
  value: Record<string, T> | ReadonlyMap<string, T> | undefined,
  what: string,
): [string, T][] {
  if (value === undefined) return [];
  if (value instanceof Map) return [...(value as Map<string, T>)];
  if (typeof value === "object" && value !== null && !Array.isArray(value)) {
    return Object.entries(value as Record<string, T>);
  }
  throw new EstreamError("usage", `${what} must be an object`);
}

function defaultKey({ recipients, plainKey, encrypt }: KeyRuleOptions): DataKey | undefined {
  refuseTogether({ recipients, plainKey, "encrypt: false": encrypt === false });
  if (encrypt === false) return undefined;
  if (plainKey) return newDataKey([]);
  if (recipients !== undefined) return newDataKey(requireKeys(recipients, "encrypt"));
  throw new EstreamError("usage", "pack needs to know whom the archive is for", {
    hint: "give recipients, or else plainKey or encrypt: false",
  });
}

/** Decides which key each stream of a pack goes under, if any. */
export class KeyRules {
  readonly defaultKey: DataKey | undefined;
  private readonly rules: KeyRule[] = [];

  constructor(options: KeyRuleOptions) {
    this.defaultKey = defaultKey(options);
    for (const [glob, keys] of pairsOf(options.recipientFor, "recipientFor")) {
      this.addRule("--recipient-for", [glob], newDataKey(requireKeys(keys, "encrypt")));
    }
    // Last, so that a stream that matches both kinds of rule is encrypted.
    const clear = listOf(options.clear, "clear");
    if (clear.length > 0) this.addRule("--clear", clear, undefined);
  }

  keyFor(name: string): DataKey | undefined {
    for (const rule of this.rules) {
      if (!rule.test(name)) continue;
      rule.used = true;
      return rule.key;
    }
    return this.defaultKey;
  }

  get unusedRules(): string[] {
    return this.rules.filter(({ used }) => !used).map(({ option }) => option);
  }

  private addRule(flag: string, globs: string[], key: DataKey | undefined): void {
    const option = `${flag} ${globs.map(quote).join(", ")}`;
    this.rules.push({ option, test: new Gitignore(globs).matches, key, used: false });
  }
}
