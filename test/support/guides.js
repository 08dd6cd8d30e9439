// The commands of docs/guides. A line that ends in "# exits N" must exit so, and all others must succeed.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { ROOT } from "./sandbox.js";

export const FOLDER = `${ROOT}/docs/guides`;

const withStatuses = (script) =>
  script.replace(/ +# exits (\d+)$/gm, ' && status=0 || status=$?; test "$status" = $1');

/** Each heading that has commands under it, with those commands as one script. */
export function scriptsOf(page, kind = "sh") {
  const scripts = new Map();
  const text = readFileSync(`${FOLDER}/${page}`, "utf8");
  let heading;
  for (const [, title, language, block] of text.matchAll(/^#+ (.*)|^```(.*)\n([^]*?)^```$/gm)) {
    heading = title ?? heading;
    if (title) continue;
    assert.match(language, /^(sh|sh bucket|text)$/, `${page} has a block that no test would run`);
    if (language === kind) scripts.set(heading, (scripts.get(heading) ?? "") + withStatuses(block));
  }
  return scripts;
}
