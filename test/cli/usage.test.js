import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import { COMMANDS } from "../../dist/cli/commands/index.js";
import { flagNames, optionsOf } from "../../dist/cli/options.js";
import { ROOT, sandbox } from "../support/sandbox.js";

test("each command's help ends with examples", (t) => {
  const box = sandbox(t);
  for (const name of ["", ...COMMANDS.map((command) => command.name)]) {
    assert.match(box.ok(`estream ${name} --help`), /\nExamples:\n( {2}# .*\n {2}.*estream .*\n)+$/);
  }
  const bare = box.run("estream");
  assert.deepEqual([bare.status, bare.stdout], [2, ""]);
  assert.match(bare.stderr, /^Usage:/);
});

test("a slip gets a suggestion", (t) => {
  const box = sandbox(t);
  box.says("estream unpak", 2, /hint: did you mean unpack\?/);
  box.says("estream pack --recipent x", 2, /hint: did you mean --recipient\?/);
  box.says("estream debug one two", 2, /too many arguments/);
  assert.equal(box.json("estream list --json --nonsense")[0].code, "usage");
});

test("options go anywhere on the line", (t) => {
  const box = sandbox(t).write({ list: "x", "-v": "y" });
  const { stderr } = box.run("estream -v -o pack -r ../a.pub pack list -- -v");
  assert.equal(stderr, "-v\nlist\n");
  assert.equal(box.ok("estream -Oi ../a unpack pack list"), "x");
});

test("--version says which cipher is in use", (t) => {
  const box = sandbox(t);
  assert.match(
    box.ok("estream --version"),
    /^estream \d+\.\d+\.\d+ \((native|portable) cipher\)\n$/,
  );
  assert.match(box.ok("ESTREAM_NATIVE=0 estream --version"), /portable/);
});

test("bash completes commands, options and values", (t) => {
  const box = sandbox(t);
  const [, setUp] = /# in ~\/.bashrc\n +(.*)/.exec(box.ok("estream completion --help"));
  // In bash 3.2, which macOS has, `source` reads nothing from a pipe.
  const likeOldBash = "source() { :; }";
  const complete = (...words) =>
    box.ok(
      `${likeOldBash}; ${setUp}; COMP_WORDS=(estream ${words.join(" ")}); COMP_CWORD=${words.length}; _estream || :; echo "\${COMPREPLY[*]}"`,
    );
  assert.equal(complete("unp"), "unpack\n");
  assert.equal(complete("rekey", "--ro"), "--rotate\n");
  assert.equal(complete("pack", "--checksum", "x"), "xxh64 xxh3\n");
  assert.equal(complete("pack", "-o", "x"), "\n");
});

test("the man page and docs/commands.md have every option", () => {
  const manPage = readFileSync(`${ROOT}/dist/estream.1`, "utf8").replaceAll("\\-", "-");
  const manual = readFileSync(`${ROOT}/docs/commands.md`, "utf8");
  for (const flag of COMMANDS.flatMap(optionsOf).flatMap(flagNames)) {
    for (const text of [manPage, manual]) assert.match(text, new RegExp(`${flag}\\b`));
  }
});
