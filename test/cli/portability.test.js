// `npm test`, the guides and the examples must run on macOS, which has BSD's tools and bash 3.2.
// This looks through their text for the commonest commands that work only with GNU's.
import assert from "node:assert/strict";
import { readdirSync, readFileSync } from "node:fs";
import { test } from "node:test";
import { ROOT } from "../support/sandbox.js";

/** Each pattern, with a command that it must catch. */
const NOT_ON_MACOS = [
  [/\btouch -h?d (?!\d{4}-\d\d-\d\dT)/, "touch -d @1 file"],
  [/\b(head|tail) -[cn] ?\d+[kKMG]/, "head -c 30M /dev/zero"],
  [/\bhead -[cn] -/, "head -c -20 file"],
  [/\b(truncate -s|timeout \d|stat -c|date -d|sed -i|base64 -w|du -b)/, "truncate -s 1 file"],
  [/\bbase64 [\w.]*[./]\w/, "base64 ../a.pub"],
  [/\bfind .* -printf/, "find d -printf x"],
  [/\bdiff .*--no-dereference/, "diff -r --no-dereference a b"],
  [/\bod .*-tx1z/, "od -tx1z"],
  [/\b(rm|cp|mv|mkdir|chmod) [\w./]+ -[a-zA-Z]/, "rm file -f"],
  [/(?<!LC_ALL=C )\btr .*\\[23][0-7]{2}/, String.raw`tr '\200' x`],
  [/\b(mapfile|readarray|declare -A|wait -n)\b| \|& |&>>/, "a |& b"],
  [/source <\(estream completion bash/, "source <(estream completion bash)"],
];

const FOLDERS = ["test/cli", "test/library", "test/support", "docs", "docs/guides", "examples"];

test("no everyday test, doc or example needs GNU's tools or a recent bash", () => {
  for (const [pattern, sample] of NOT_ON_MACOS) assert.match(sample, pattern);
  const found = FOLDERS.flatMap((folder) =>
    readdirSync(`${ROOT}/${folder}`).map((name) => `${folder}/${name}`),
  )
    .filter((path) => /\.(c?js|md|sh)$/.test(path) && !import.meta.url.endsWith(path))
    .flatMap((path) =>
      readFileSync(`${ROOT}/${path}`, "utf8")
        .split("\n")
        .filter((line) => NOT_ON_MACOS.some(([pattern]) => pattern.test(line)))
        .map((line) => `${path}: ${line.trim()}`),
    );
  assert.deepEqual(found, []);
});
