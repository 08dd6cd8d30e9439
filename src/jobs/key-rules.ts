import { type DataKey, newDataKey } from "../archive/data-key.js";
import type { KeyFiles } from "../cli/options/key-files.js";
import { EstreamError } from "../errors.js";
import { quote } from "../text/escape.js";
import { gitignoreTest, type NameTest } from "../tree/patterns.js";

export interface ProtectionOptions {
  recipient?: string[];
  plainKey?: boolean;
  /** False under --no-encrypt. */
  encrypt: boolean;
  recipientFor?: string[];
  clear?: string[];
}

interface Rule {
  option: string;
  test: NameTest;
  key: DataKey | undefined;
  used: boolean;
}

async function defaultKey(
  options: ProtectionOptions,
  keyFiles: KeyFiles,
): Promise<DataKey | undefined> {
  if (!options.encrypt) return undefined;
  if (options.plainKey) return newDataKey([]);
  const recipients = await keyFiles.loadOrFromEnvironment(options.recipient, "encrypt");
  if (recipients.length > 0) return newDataKey(recipients);
  throw new EstreamError("usage", "pack needs to know whom the archive is for", {
    hint: "give -r KEY.pub (estream keygen makes one), or else --plain-key or --no-encrypt",
  });
}

function keyFilesByGlob(assignments: string[]): Map<string, string[]> {
  const byGlob = new Map<string, string[]>();
  for (const assignment of assignments) {
    const match = /^(.+)=([^=]+)$/s.exec(assignment);
    if (!match)
      throw new EstreamError("usage", `--recipient-for takes GLOB=FILE, not ${quote(assignment)}`);
    const [, glob, file] = match;
    byGlob.set(glob, [...(byGlob.get(glob) ?? []), file]);
  }
  return byGlob;
}

/** Decides which key each stream of a pack goes under, if any. */
export class Protection {
  private constructor(
    readonly defaultKey: DataKey | undefined,
    private readonly rules: Rule[],
  ) {}

  static async load(options: ProtectionOptions, keyFiles: KeyFiles): Promise<Protection> {
    const fallback = await defaultKey(options, keyFiles);
    const rules: Rule[] = [];
    for (const [glob, files] of keyFilesByGlob(options.recipientFor ?? [])) {
      const key = newDataKey(await keyFiles.load(files, "encrypt"));
      rules.push({
        option: `--recipient-for ${quote(glob)}`,
        test: gitignoreTest([glob]),
        key,
        used: false,
      });
    }
    // Last, so that a stream that matches both kinds of rule is encrypted.
    if (options.clear) {
      const option = `--clear ${options.clear.map(quote).join(", ")}`;
      rules.push({ option, test: gitignoreTest(options.clear), key: undefined, used: false });
    }
    return new Protection(fallback, rules);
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
}
