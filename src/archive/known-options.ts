import { EstreamError } from "../errors.js";
import { quote } from "../text/escape.js";

/** A misspelt option would otherwise switch a protection off in silence. */
export function checkOptionNames<Options extends object>(
  options: Options,
  known: Record<keyof Options, true>,
): void {
  if (typeof options !== "object" || options === null) {
    throw new EstreamError("usage", "the options must be an object");
  }
  const unknown = Object.keys(options).find((name) => !Object.hasOwn(known, name));
  if (unknown === undefined) return;
  throw new EstreamError("usage", `unknown option ${quote(unknown)}`, {
    hint: `the options here are ${Object.keys(known).join(", ")}`,
  });
}

/** Runs the checks that start a call. If they refuse it, `letGo` closes what it was given. */
export function accepting<T>(checks: () => T, letGo: () => void): T {
  try {
    return checks();
  } catch (error) {
    letGo();
    throw error;
  }
}
