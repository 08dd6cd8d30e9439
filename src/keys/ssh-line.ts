// A line of authorized_keys or known_hosts, as sshd(8) defines it:
// [@marker] [options or hosts] type base64 [comment]
import { fingerprint, type Found, fromBase64 } from "./key.js";
import { findSshKey } from "./ssh.js";

export const SSH_TYPE = /(?:ssh|ecdsa|sk)-[\w@.-]{1,60}\s+(?=AAAA)/;

const WITH_VALUE = "command|environment|expiry-time|from|permit(?:listen|open)|principals|tunnel";
const WITHOUT_VALUE =
  "cert-authority|restrict|(?:no-)?(?:pty|user-rc|\\w{1,9}-(?:forwarding|required))";
/** sshd ignores the case of these names. */
export const OPTION_NAME = new RegExp(`(?:(?:${WITH_VALUE})="|(?:${WITHOUT_VALUE})[,\\s])`, "i");
/** To sshd, a backslash escapes a quote and nothing else. */
export const QUOTED_OPTION = new RegExp(
  `(?<![\\w-])(?:${WITH_VALUE})="(?:[^"\\n]|(?<=\\\\)")*(?:"|(?![^\\n]))`,
  "i",
);
export const AUTHORITY = /(?<![\w./-])(?:cert-authority|@revoked)(?![\w./-])/i;

const MAX_WORDS = 64;

function wholeKey(base64: string): Found | undefined {
  const found = findSshKey(fromBase64(base64));
  return found?.kind === "damaged" ? undefined : found;
}

/**
 * Reads the base64 at the start of `text`. A mail program may have wrapped it, so further words are
 * taken if they complete the key exactly. Gives the key, and where its last word starts.
 */
export function readSshKey(text: string, repair: (word: string) => string): [Found, number] {
  const words = /[^\s#]+|#/g;
  let base64 = "";
  for (let count = 0, word; count < MAX_WORDS && (word = words.exec(text)); count++) {
    if (word[0] === "#") break;
    base64 += /^[\w+/\\]*/.exec(repair(word[0]))![0].replaceAll("\\", "");
    const found = wholeKey(base64);
    if (!found) continue;
    if (count > 0 && wholeKey(base64.slice(0, -1))) break;
    return [found, word.index];
  }
  return [{ kind: "damaged", what: "OpenSSH public key" }, 0];
}

/** Sets aside an authority's or revoked key. `options` is what precedes it, without quoted values. */
export function applyOptions(key: Found, options: string): Found {
  if (!AUTHORITY.test(options)) return key;
  const revokes = /@revoked/i.test(options) && key.kind === "key" ? key.key : undefined;
  return { kind: "other", what: "an SSH authority's or revoked key", revokes };
}

/** Drops a revoked key even where another line lists it. */
export function withoutRevoked(found: Found[]): Found[] {
  const revoked = found.flatMap((item) => (item.kind === "other" && item.revokes) || []);
  if (revoked.length === 0) return found;
  const prints = new Set(revoked.map(fingerprint));
  return found.filter(
    (item) => item.kind !== "key" || !item.isSsh || !prints.has(fingerprint(item.key)),
  );
}
