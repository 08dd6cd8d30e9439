// Calls that are valid, but most likely do not pack what was meant.
import { dirname, extname } from "node:path";
import { hasStrayBytes } from "../../text/bytes.js";
import { quote } from "../../text/escape.js";
import { nameForPath } from "./walk.js";

/** `-r keys/*.pub` names one recipient, and gives the rest as files to pack. */
export function strayKeyWarnings(operands: string[], recipients: string[]): string[] {
  const isLike = (path: string, key: string): boolean =>
    `${path}.pub` === key ||
    (extname(key) !== "" && extname(path) === extname(key) && dirname(path) === dirname(key));
  return operands
    .filter((path) => !recipients.includes(path) && recipients.some((key) => isLike(path, key)))
    .map((path) => `${quote(path)} is packed as a file; each recipient takes a -r of its own`);
}

/** The first step of a rule that gitignore holds to the root, unless that step is a glob. */
function anchorOf(rule: string): string | undefined {
  if (/^[!#]/.test(rule) || !/\/[^/]/.test(rule)) return undefined;
  const [first] = nameForPath(rule).split("/");
  return /[*?[\\]/.test(first) ? undefined : first;
}

/** `pack dist --exclude sub/x` leaves nothing out, as every name starts with dist/. */
export function idleExcludeWarnings(rules: string[], paths: string[]): string[] {
  if (rules.length === 0) return [];
  const roots = new Set(paths.map((path) => nameForPath(path).split("/")[0]));
  if (roots.has("")) return [];
  return rules
    .filter((rule) => {
      const anchor = anchorOf(rule);
      return anchor !== undefined && !roots.has(anchor);
    })
    .map(
      (rule) =>
        `--exclude ${quote(rule)} can match nothing: a rule with a slash starts where the names in the archive do`,
    );
}

/** A list in a legacy code page would otherwise let through, unnoticed, what it means to keep out. */
export function legacyRuleWarnings(rules: string[]): string[] {
  return rules
    .filter(hasStrayBytes)
    .map((rule) => `the rule ${quote(rule)} is not UTF-8, so it matches only those very bytes`);
}
