import { EstreamError } from "../errors.js";
import { quote } from "../text/messages.js";
import { OPTION_NAMES } from "./option-names.js";

/** Refuses what the interface named `type` lacks: a misspelt option could switch a protection off. */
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

/** Checks a call's arguments. If that throws, `close` closes the streams that the caller passed. */
export function accepting<T>(checks: () => T, close: () => void): T {
  try {
    return checks();
  } catch (error) {
    close();
    throw error;
  }
}
