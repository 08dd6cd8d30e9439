import assert from "node:assert/strict";
import fs from "node:fs";
import { test } from "node:test";
import { list, pack } from "estream";
import { ProgressLine } from "../../dist/cli/display/progress.js";
import { sandbox, until } from "../support/sandbox.js";

test("each of several -C applies to the paths and lists after it", async (t) => {
  const files = { target: "0", "ws/target": "1", "ws/sub/x": "2", "home/target": "no" };
  const box = sandbox(t).write({ ...files, "home/.m2": "3", "home/-1": "4", list: "target\n" });
  const packed = (words) => box.ok(`estream pack --no-encrypt ${words} | estream unpack -O`);
  assert.equal(packed('-C ws target -C "$PWD/home" .m2'), "31");
  assert.equal(packed("--solid -LCws target --exclude -C --directory=../home -1 -- .m2"), "431");
  assert.equal(packed("target -C ws -C sub x"), "02");
  assert.equal(packed("-C ws -T list -C ../home .m2"), "31");
  assert.equal(packed("target -C ws"), "1");
  box.says("estream pack --no-encrypt -C ws target -C home -o t", 2, /no path follows the last -C/);
  box.says("estream pack --no-encrypt -C ws target -C ../home target -o t", 1, /both be named/);
  box.says(
    `estream pack --no-encrypt -C "" "${box.path("target").slice(1)}" -o t`,
    2,
    /empty path/,
  );

  const options = { directory: box.path("ws"), encrypt: false };
  await pack(["target", { directory: box.path("home"), paths: ".m2" }], box.path("t"), options);
  const names = [];
  for await (const { name } of list(box.path("t"))) names.push(name);
  assert.deepEqual(names, [".m2", "target"]);
  for (const wrong of [{ path: "x" }, null, 1])
    await assert.rejects(pack([wrong], box.path("t"), options), { code: "usage" });
});

test("pack skips what a killed unpack or pack has left, with a warning", async (t) => {
  const box = sandbox(t).write({ "d/.estream-config/a": "mine", secret: "secret" });
  const archive = box.run("estream pack secret --no-encrypt -o a") && box.bytes("a");
  for (const line of ["unpack -C d", "pack --no-encrypt -o d/t", "unpack --salvage -O"]) {
    const before = box.ls("d").length;
    const child = box.start(`estream ${line}`, { TMPDIR: box.path("d") });
    child.stdin.write(archive.subarray(0, -1));
    await until(() => box.ls("d").length > before);
    child.kill("SIGKILL");
    await child.ended;
  }
  const warnings = /^(estream: warning: left out "d\/\.estream-.*": it is the unfinished .*\n){3}$/;
  for (const line of [
    "estream pack d",
    "estream pack --solid d",
    "find d | estream pack -T - --no-recursion",
  ]) {
    box.says(`${line} --no-encrypt -o t`, 0, warnings);
    assert.equal(box.ok("estream list t"), "d/\nd/.estream-config/\nd/.estream-config/a\n");
  }
  box.ok("estream pack d --exclude '.estream-*' --no-encrypt -o t");
});

test("--json gives the number of files, and the archive's size", (t) => {
  const box = sandbox(t).write({ "d/a": "one", "d/sub/b": "two" });
  box.ok("ln -s a d/link; ln d/a d/hard");
  for (const [index, flag] of ["", "--solid"].entries()) {
    const result = { ok: true, files: 4, streams: 6 };
    const packed = box.json(`estream pack d ${flag} -r ../a.pub -o t --json`);
    assert.deepEqual(packed, [{ ...result, size: box.bytes("t").length }]);
    const unpack = `estream unpack t -i ../a -C out${index} --json`;
    assert.deepEqual(box.json(unpack), [result]);
    assert.deepEqual(
      box.json(unpack).map(({ ok, code }) => [ok, code]),
      [[false, "exists"]],
    );
    fs.rmSync(box.path(`out${index}/d/a`));
    assert.deepEqual(box.json(`${unpack} --keep-existing`), [{ ...result, files: 1 }]);
  }
  for (const line of ["pack d --no-encrypt", "pack d --no-encrypt -o /dev/stdout", "unpack t -O"])
    assert.equal(JSON.parse(box.says(`estream ${line} --json`, 2, /--json/).stdout).code, "usage");
});

test("with no terminal, only --progress prints a summary", (t) => {
  const box = sandbox(t).write({ a: "one" });
  assert.equal(box.ok("estream pack a --no-encrypt -o t; estream unpack t -C out"), "");
  const summary = new RegExp(`^estream: packed 1 file into ${box.bytes("t").length} B\n$`);
  box.says("estream pack a --no-encrypt --progress | cmp - t", 0, summary);
  const { stdout } = box.says("estream unpack t -O --progress", 0, /^estream: unpacked 1 file\n$/);
  assert.equal(stdout, "one");
  box.ok("estream unpack t -O --progress -q");
});

test("--progress logs a plain line every ten seconds", (t) => {
  t.mock.timers.enable({ apis: ["setInterval"] });
  const lines = [];
  const progress = new ProgressLine(true, false, (line) => lines.push(line));
  progress.start("packing")({ bytes: 1024, totalBytes: 4096, name: "a\nb" });
  t.mock.timers.tick(9_999);
  assert.deepEqual(lines, []);
  t.mock.timers.tick(1);
  t.mock.timers.tick(10_000);
  progress.stop();
  t.mock.timers.tick(10_000);
  assert.equal(lines.length, 2);
  assert.match(lines[0], /^packing 1\.0 KiB {2}\S+ \w+\/s {2}25% {2}\S+ left {2}a\\nb$/);
});
