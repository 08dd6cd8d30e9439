// Reads the value of `rekey --replace OLD=NEW`.
import { EstreamError } from "../../errors.js";
import { isFingerprint } from "../../keys/key-list.js";
import type { KeyInputs } from "../../keys/select.js";
import { statIfVisible } from "../../system/paths.js";
import type { KeyFiles } from "./key-files.js";

/**
 * Splits OLD=NEW into its two sides. File names and base64 may contain "=" too, so we consider
 * every "=", and prefer a split whose sides are existing files or, for OLD, a fingerprint. Throws
 * unless exactly one split is best.
 */
function splitPair(pair: string): [old: string, successor: string] {
  const splits = Array.from(pair.matchAll(/=(?=[^=])/g), ({ index }): [string, string] => [
    pair.slice(0, index),
    pair.slice(index + 1),
  ]).filter(([old]) => old !== "");
  const likely = splits.filter(([old]) => isFingerprint(old) || statIfVisible(old));
  const certain = likely.filter(([, successor]) => statIfVisible(successor));
  const candidates = [certain, likely, splits].find((list) => list.length > 0) ?? [];
  if (candidates.length === 1) return candidates[0];
  throw new EstreamError("usage", "--replace takes OLD=NEW, with a key on each side of one =", {
    hint: "give each key as a file, such as --replace alice.pub=alice-new.pub; OLD may be a fingerprint",
  });
}

/**
 * Loads the keys on both sides of one OLD=NEW argument. OLD may be a fingerprint, but NEW must be a
 * key.
 */
export async function loadReplacement(
  pair: string,
  keyFiles: KeyFiles,
): Promise<{ old: KeyInputs; new: KeyInputs }> {
  const [old, successor] = splitPair(pair);
  if (isFingerprint(successor) && !statIfVisible(successor)) {
    throw new EstreamError("usage", "the NEW of --replace OLD=NEW must be a public key", {
      hint: "a fingerprint is not enough to encrypt for; to put a passphrase or a command in a key's place, use --remove OLD with -p or --wrap-command",
    });
  }
  // Not every shell expands "~" after the "=" in an argument, so we expand it ourselves.
  const { HOME } = process.env;
  const inHome = HOME && successor.startsWith("~/") && !statIfVisible(successor);
  return {
    old: await keyFiles.loadNamed([old]),
    new: await keyFiles.load([inHome ? HOME + successor.slice(1) : successor], "encrypt"),
  };
}
