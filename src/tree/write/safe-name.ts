import { EstreamError } from "../../errors.js";
import { checkDepth, MAX_PATH_DEPTH, pathSteps, windowsProblem } from "../../system/paths.js";
import { quote } from "../../text/messages.js";
import { Unplaceable } from "./staged-file.js";

/** A step that is empty, "." or "..", or a NUL. */
const ODD_STEP = /(?:^|\/)\.{0,2}(?:\/|$)|\0/;

function problemWith(name: string, steps: string[]): string | undefined {
  if (name === "") return "its name is empty";
  if (name.startsWith("/")) return "it is an absolute path";
  if (name.includes("\0")) return "it holds a NUL";
  return steps.includes("..") ? 'it has a ".." in it' : undefined;
}

export function unsafeName(name: string, problem: string): EstreamError {
  return new EstreamError("unsafe-path", `will not unpack ${quote(name)}: ${problem}`, {
    hint: "name the streams to unpack as PATTERNs, or write this one to stdout with -O",
  });
}

/** The steps from the destination to a stream's place. Throws for a name that could lead elsewhere. */
export function safeSteps(name: string, platform: string = process.platform): string[] {
  const steps = pathSteps(name);
  const problem = problemWith(name, steps);
  if (problem) throw unsafeName(name, problem);
  const misfit = platform === "win32" && steps.map(windowsProblem).find(Boolean);
  if (misfit) throw new Unplaceable("unsafe-path", unsafeName(name, misfit).message);
  checkDepth(name);
  return steps;
}

/** Where a stream goes below the destination. Empty if nothing is left of its name. */
export function safePlace(name: string, stripComponents: number): string {
  const isPlain =
    stripComponents === 0 &&
    name.length < MAX_PATH_DEPTH &&
    process.platform !== "win32" &&
    !ODD_STEP.test(name);
  return isPlain ? name : safeSteps(name).slice(stripComponents).join("/");
}
