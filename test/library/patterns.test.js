import assert from "node:assert/strict";
import { spawnSync } from "node:child_process";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { test } from "node:test";
import { list, unpack } from "estream";
import fc from "fast-check";
import ignore from "ignore";
import { Gitignore } from "../../dist/tree/patterns/gitignore.js";
import { compileWildcard } from "../../dist/tree/patterns/glob-set.js";
import { bareArchive } from "../support/forge.js";
import { QUICK } from "../support/limits.js";
import { runs } from "../support/sweep.js";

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
  fc.assert(fc.property(fc.array(rule, { maxLength: 4 }), name, agree), {
    seed: 6,
    numRuns: runs(5000),
  });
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
  const size = QUICK ? 6000 : 60_000;
  const names = ["-".repeat(size), `${"-/".repeat(size / 2)}x`, "a-b-c.log"];
  const globs = ["*-*-*-*-*-*-*-*[z]", "**/-/**/-/**/-/**/y"];
  assert.deepEqual(await selected(names, { exclude: [...globs, "*-*-*.log"] }), names.slice(0, 2));
  await assert.rejects(selected(names, { patterns: globs }), /nothing matches/);
  const many = Array.from({ length: size }, (_, index) => `d/${index}`);
  const exclude = many.slice(1).map((name, index) => (index % 2 ? name : name.slice(2)));
  assert.deepEqual(await selected(many, { patterns: many, exclude }), ["d/0"]);
});

async function warned(names, options) {
  const warnings = [];
  const found = await selected(names, { ...options, onWarning: (text) => warnings.push(text) });
  return { found, warnings, advice: /write '(.*)'$/.exec(warnings[0])?.[1] };
}

test("the Unicode form of a name or a glob makes no difference", async () => {
  const matching = { Impôts: ["Imp?ts", "*[ôö]*", "Imp{ô,x}ts"], 한글: ["[가-힣]?"], が: ["?"] };
  for (const [name, globs] of Object.entries(matching)) {
    for (const stored of [name.normalize("NFC"), name.normalize("NFD")]) {
      for (const glob of [name, ...globs].flatMap((text) => [text, text.normalize("NFD")])) {
        const names = [stored, "Impoots"];
        assert.deepEqual(await selected(names, { patterns: glob }), [stored], glob);
        assert.deepEqual(await selected(names, { exclude: glob }), ["Impoots"], glob);
      }
    }
  }
  const twins = ["\u00f4", "o\u0302"];
  const { found, warnings } = await warned(twins, { patterns: twins[0] });
  assert.deepEqual(found, twins);
  assert.match(warnings.join(), /differ only in their Unicode form/);
});

test("a warning shows the escape for whatever a glob reads specially", async () => {
  const misread = [
    ["exclude", "#recycle", ["#recycle", "a"]],
    ["exclude", "!old", ["!old", "old"]],
    ["exclude", "a ", ["a ", "a"]],
    ["exclude", "a\\x2db", ["a\\x2db", "b"]],
    ["exclude", "{a,b}", ["{a,b}", "a"]],
    ["exclude", "why?", ["why?", "whys"]],
    ["exclude", "**/[id]/*.ts", ["app/[id]/x.ts", "app/[id]/x.js"]],
    ["exclude", "*[1080p]*", ["film [1080p]", "pets"]],
    ["patterns", "{a,b}", ["{a,b}", "a", "d/{a,b}"]],
    ["patterns", "a*", ["a*", "ab"]],
    ["patterns", "app/[id]/*.ts", ["app/[id]/x.ts", "app/i/x.ts"]],
  ];
  for (const [option, glob, names] of misread) {
    const { warnings, advice } = await warned(names, { [option]: glob });
    assert.equal(warnings.length, 1, glob);
    const retry = await warned(names, { [option]: advice });
    const meant = option === "exclude" ? names.slice(1) : names.slice(0, 1);
    assert.deepEqual([retry.found, retry.warnings], [meant, []], glob);
  }
  const { advice } = await warned(["[id]", "a"], { exclude: ["*", "![id]"] });
  assert.equal(advice, "!\\[id]");
});

test("a glob that can mean only one thing gets no warning", async () => {
  const names = ["a.c", "a.h", "[id]", "d/[x]"];
  for (const glob of ["*.[ch]", "*", "a.{c,h}", "d/[[]x]", "\\[id]"]) {
    for (const option of ["patterns", "exclude"])
      assert.deepEqual((await warned(names, { [option]: glob })).warnings, [], glob);
  }
});

test("list and unpack take lists of exact names", async (t) => {
  const folder = mkdtempSync(join(tmpdir(), "estream-test-"));
  t.after(() => rmSync(folder, { recursive: true }));
  const options = { filesFrom: join(folder, "list"), null: true };
  writeFileSync(options.filesFrom, "a[1]\0b\nc\0");
  assert.deepEqual(await selected(["a1", "a[1]", "b", "b\nc"], options), ["a[1]", "b\nc"]);
  const archive = bareArchive(["a1", ""], ["a[1]", ""], ["b\nc", ""]);
  assert.deepEqual(await unpack(archive, join(folder, "out"), options), {
    ok: true,
    files: 2,
    streams: 2,
  });
  await assert.rejects(selected(["a1"], { filesFrom: 1 }), { code: "usage" });
});
