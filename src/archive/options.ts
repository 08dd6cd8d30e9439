// Validates the options that callers pass to the library.
import { EstreamError } from "../errors.js";
import { quote } from "../text/messages.js";
import { OPTION_NAMES } from "./option-names.js";

/**
 * Throws a usage error if `options` has a property that the TypeScript interface named `type` does
 * not declare. Ignoring a misspelt option could silently turn off a protection.
 */
export function checkOptionNames(options: object, type: string): void {
  if (typeof options !== "object" || options === null) {
    throw new EstreamError("usage", "the options must be an object");
  }
  const known = OPTION_NAMES[type];
  const unknown = Object.keys(options).find((name) => !known.includes(name));
  if (unknown === undefined) return;
  throw new EstreamError("usage", `unknown option ${quote(unknown)}`, {
    hint: `the options here are ${known.join(", ")}`,
  });
}

/**
 * Runs `checks` on a call's arguments and returns its result. If it throws, `close` is called
 * first, to close the streams that the caller passed.
 */
export function accepting<T>(checks: () => T, close: () => void): T {
  try {
    return checks();
  } catch (error) {
    close();
    throw error;
  }
}

/**
 * Returns the value of an option that takes one string or several, always as a list. Any other
 * value throws a usage error, which names the option as `what`.
 */
export function listOf(value: string | readonly string[] | undefined, what: string): string[] {
  const list: unknown[] = value === undefined ? [] : [value].flat();
  if (list.every((item) => typeof item === "string")) return list;
  throw new EstreamError("usage", `${what} must be a string or a list of strings`);
}

/** Throws a usage error if more than one of these options has a truthy value. */
export function refuseTogether(options: Record<string, unknown>): void {
  const given = Object.keys(options).filter((name) => options[name]);
  if (given.length < 2) return;
  throw new EstreamError("usage", `${given[0]} cannot be used with ${given[1]}`);
}

/**
 * Returns the key-value pairs of an option that may be an object or a Map. Any other value throws a
 * usage error, which names the option as `what`.
 */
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
