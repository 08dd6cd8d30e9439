import assert from "node:assert/strict";
import { spawnSync } from "node:child_process";
import { test } from "node:test";
import { list } from "estream";
import fc from "fast-check";
import ignore from "ignore";
import { Gitignore } from "../../dist/tree/patterns/gitignore.js";
import { compileWildcard } from "../../dist/tree/patterns/wildcard.js";
import { bareArchive } from "../support/forge.js";

const word = (pieces, maxLength) =>
  fc.array(fc.constantFrom(...pieces), { minLength: 1, maxLength }).map((parts) => parts.join(""));

async function selected(names, options) {
  const found = [];
  for await (const { name } of list(bareArchive(...names.map((name) => [name, ""])), options))
    found.push(name);
  return found;
}

test("a wildcard means what it does to bash", () => {
  const pieces = [
    "a",
    "1",
    "]",
    "!",
    "*",
    "?",
    "\\*",
    "[!1]",
    "[^a]",
    "[]a]",
    "[!]]",
    "[0-9]",
    "[a-]",
    "[[:alpha:]]",
    "[\\]]",
  ];
  const pairs = fc.sample(fc.tuple(word(pieces, 3), word([..."a1b]!*-"], 3)), {
    seed: 5,
    numRuns: 4000,
  });
  const script =
    "while read -r glob name; do [[ $name == $glob ]] && echo true || echo false; done";
  const input = pairs.map((pair) => `${pair.join(" ")}\n`).join("");
  const answers = spawnSync("bash", ["--norc", "-c", script], {
    input,
    encoding: "utf8",
  }).stdout.split("\n");
  assert.ok(answers.filter((answer) => answer === "true").length > 200);
  for (const [index, [glob, name]] of pairs.entries()) {
    const compiled = compileWildcard(glob);
    const matches = typeof compiled === "string" ? compiled === name : compiled(name);
    assert.equal(String(matches), answers[index], `${glob} ${name}`);
  }
});

test("rules mean what they do to the ignore package", () => {
  const path = (step) =>
    fc.array(step, { minLength: 1, maxLength: 3 }).map((steps) => steps.join("/"));
  const around = (starts, middle) =>
    fc
      .tuple(fc.constantFrom(...starts), middle, fc.constantFrom("", "/"))
      .map((parts) => parts.join(""));
  const rule = around(
    ["", "", "/", "!", "!/", "**/"],
    path(fc.constantFrom("a", "b", "ab", "*", "a*", "?", "a/**/b")),
  );
  const name = around([""], path(fc.constantFrom("a", "b", "ab")));
  const agree = (rules, candidate) =>
    new Gitignore(rules).matches(candidate) === ignore().add(rules).ignores(candidate);
  fc.assert(fc.property(fc.array(rule, { maxLength: 4 }), name, agree), { seed: 6, numRuns: 5000 });
});

test("a PATTERN has the shell's meaning", async () => {
  const names = ["1.txt", "2.txt", "d/🎉.txt", "d/e/10.txt", "[!1].txt", ".hidden"];
  const meanings = {
    "[!1].txt": ["2.txt", "d/🎉.txt", "[!1].txt"],
    "{1..2}.txt": ["1.txt", "2.txt"],
    "d/**/1*": ["d/e/10.txt"],
    "*n": [".hidden"],
    "d/{e,f}": ["d/e/10.txt"],
  };
  for (const [patterns, expected] of Object.entries(meanings))
    assert.deepEqual(await selected(names, { patterns }), expected, patterns);
});

// These would not end, rather than fail, if a match could backtrack or cost names times rules.
test("long names and long lists are no trouble", async () => {
  const names = ["-".repeat(60_000), `${"-/".repeat(30_000)}x`, "a-b-c.log"];
  const globs = ["*-*-*-*-*-*-*-*[z]", "**/-/**/-/**/-/**/y"];
  assert.deepEqual(await selected(names, { exclude: [...globs, "*-*-*.log"] }), names.slice(0, 2));
  await assert.rejects(selected(names, { patterns: globs }), /nothing matches/);
  const many = Array.from({ length: 60_000 }, (_, index) => `d/${index}`);
  const exclude = many.slice(1).map((name, index) => (index % 2 ? name : name.slice(2)));
  assert.deepEqual(await selected(many, { patterns: many, exclude }), ["d/0"]);
});
