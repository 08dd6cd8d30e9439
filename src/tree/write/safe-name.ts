// Turns a name from an archive into a path below the destination, and refuses any name that could lead
// outside it.
import { EstreamError } from "../../errors.js";
import { checkDepth, MAX_PATH_DEPTH, pathSteps, windowsProblem } from "../../system/paths.js";
import { quote } from "../../text/messages.js";
import { Unplaceable } from "./staged-file.js";

/** Matches a name that needs a closer look: it has a NUL, or a path component that is empty, "." or "..". */
const ODD_STEP = /(?:^|\/)\.{0,2}(?:\/|$)|\0/;

function problemWith(name: string, steps: string[]): string | undefined {
  if (name === "") return "its name is empty";
  if (name.startsWith("/")) return "it is an absolute path";
  if (name.includes("\0")) return "it holds a NUL";
  return steps.includes("..") ? 'it has a ".." in it' : undefined;
}

/** Returns the error with which `unpack` refuses a name. `problem` says why. */
export function unsafeName(name: string, problem: string): EstreamError {
  return new EstreamError("unsafe-path", `will not unpack ${quote(name)}: ${problem}`, {
    hint: "name the streams to unpack as PATTERNs, or write this one to stdout with -O",
  });
}

/**
 * Returns the components of a name's path below the destination. Throws for a name that could lead
 * elsewhere, or that `platform` does not allow.
 */
export function safeSteps(name: string, platform: string = process.platform): string[] {
  const steps = pathSteps(name);
  const problem = problemWith(name, steps);
  if (problem) throw unsafeName(name, problem);
  const misfit = platform === "win32" && steps.map(windowsProblem).find(Boolean);
  if (misfit) throw new Unplaceable("unsafe-path", unsafeName(name, misfit).message);
  checkDepth(name);
  return steps;
}

/**
 * Returns a name's path below the destination, without its first `stripComponents` components. The
 * result is empty if nothing is left. Throws as `safeSteps` does.
 */
export function safePlace(name: string, stripComponents: number): string {
  const isPlain =
    stripComponents === 0 &&
    name.length < MAX_PATH_DEPTH &&
    process.platform !== "win32" &&
    !ODD_STEP.test(name);
  return isPlain ? name : safeSteps(name).slice(stripComponents).join("/");
}
