import assert from "node:assert/strict";
import fs from "node:fs";
import { test } from "node:test";
import { flipBit, noise } from "../support/data.js";
import { bareArchive } from "../support/forge.js";
import { sandbox } from "../support/sandbox.js";
import { snapshot } from "../support/snapshot.js";

const FILES = {
  "in/d/a.txt": "a",
  "in/d/sub/b.log": "b",
  "in/d/sub/[c].log": "c",
  "in/top (1).log": "t",
};
const files = (box, folder) =>
  box
    .ok(`cd ${folder} && find . -type f | LC_ALL=C sort`)
    .replaceAll("./", "")
    .trimEnd()
    .split("\n");

function packed(t, options) {
  const box = sandbox(t, options).write(FILES);
  box.ok("estream pack -C in . -r ../a.pub -o t");
  return box;
}

test("a pattern is a name, a folder or a glob", (t) => {
  const box = packed(t);
  const selected = {
    "d/a.txt": "a",
    "./d/sub/": "cb",
    "*.log": "cbt",
    "d/*.txt": "a",
    "d/s*": "cb",
    "d/sub/[c].log": "c",
    "top (?).log": "t",
  };
  for (const [pattern, expected] of Object.entries(selected)) {
    assert.equal(box.ok(`estream unpack t '${pattern}' -i ../a -O`), expected, pattern);
  }
  box.says("estream unpack t d a.txt -i ../a -C out", 2, /nothing matches "a.txt"/);
  box.says("estream list t d/su", 2, /nothing matches/);
  assert.deepEqual(box.ls(), ["in", "t"]);
});

test("--strip-components drops leading folders", (t) => {
  const box = packed(t);
  box.ok("estream unpack t -i ../a -C out --strip-components 1");
  assert.deepEqual(files(box, "out"), ["a.txt", "sub/[c].log", "sub/b.log"]);
  box.says("estream unpack t -i ../a -C out --strip-components 9", 0, /nothing left/);
  box.says("estream unpack t -i ../a --strip-components=-1", 2, /whole number/);
});

test("a used folder is merged into, and conflicts are found before anything moves", (t) => {
  const box = packed(t).write({ "out/d/sub/b.log": "old", "out/d/mine": "mine" });
  box.ok("ln out/d/sub/b.log other-name && chmod 700 out/d");
  const before = snapshot(box.path("out/d"));
  box.says("estream unpack t -i ../a -C out", 1, /"out\/d\/sub\/b.log" already exists\n.*--force/);
  assert.deepEqual([snapshot(box.path("out/d")), box.ls("out")], [before, ["d"]]);

  box.ok("estream unpack t -i ../a -C out --keep-existing");
  assert.equal(box.ok("cat out/d/{a.txt,mine,sub/b.log}"), "amineold");
  assert.equal(fs.statSync(box.path("out/d")).mode & 0o777, 0o700);
  box.ok("estream unpack t -i ../a -C out --force");
  assert.equal(box.ok("cat out/d/{a.txt,mine,sub/b.log} other-name"), "aminebold");
  assert.deepEqual(box.ls("out"), ["d", "top (1).log"]);
});

test("not even --force removes a folder, the key or the archive", (t) => {
  const box = packed(t).write({ "out/d/a.txt/inside": "mine" });
  box.says("estream unpack t -i ../a -C out --force", 1, /is a folder/);
  assert.deepEqual(files(box, "out"), ["d/a.txt/inside"]);
  box.says("estream unpack -i ../a -C .. --force", 1, /it is a key file/, {
    input: bareArchive(["a", "gone"]),
  });
  box
    .write({ self: bareArchive(["self", "gone"]) })
    .says("estream unpack self --force", 1, /it is the archive/);
});

test("a move that fails is undone, with all before it", (t) => {
  const box = sandbox(t, { unprivileged: true });
  box.ok("mkdir -p out/{a,m,z} && echo old | tee out/a/file > out/z/file && chmod 555 out/m");
  const before = snapshot(box.path("out"), { times: false });
  const input = bareArchive(
    ...["a/file", "a/new", "m/new", "z/file", "z/new"].map((name) => [name, "new"]),
  );
  box.says("estream unpack -C out --force", 1, /"out\/m\/new": permission denied/, { input });
  box.says("estream unpack -C out/m", 1, /cannot unpack into "out\/m": permission denied/, {
    input,
  });
  assert.deepEqual(snapshot(box.path("out"), { times: false }), before);
});

test("--force unpacks over its own earlier result, read-only folders and all", (t) => {
  const box = sandbox(t, { unprivileged: true });
  box.ok(
    "mkdir -p d/ro && echo one > d/ro/file && chmod 555 d/ro && estream pack d --no-encrypt -o t",
  );
  box.ok("estream unpack t -C out && echo two > out/d/ro/file && estream unpack t -C out --force");
  assert.deepEqual(snapshot(box.path("out/d")), snapshot(box.path("d")));
});

test("a wrong key or none leaves nothing, not even the destination", (t) => {
  const box = packed(t);
  box.says(
    "estream unpack t -i ../b -C new/out",
    4,
    /t: no key opens "d\/" \(it is for [0-9a-f]{16}\), nor 5 other/,
  );
  box.says("estream unpack t -C new/out", 4, /hint: give a private key with -i/);
  assert.deepEqual(box.ls(), ["in", "t"]);
});

test("with some streams locked, the rest are still unpacked", (t) => {
  const box = sandbox(t).write(FILES);
  box.ok("estream pack -C in . -r ../a.pub --recipient-for '*.log=../b.pub' -o t");
  box.says("estream unpack t -i ../a -C one", 4, /no key opens "d\/sub\/\[c\].log"/);
  box.ok(
    "estream unpack t -i ../a -C two --skip-locked && estream unpack t d/a.txt -i ../a -C three",
  );
  for (const folder of ["one", "two", "three"]) assert.deepEqual(files(box, folder), ["d/a.txt"]);
});

test("damage leaves nothing, unless the whole streams are salvaged", (t) => {
  const box = sandbox(t).write({ "d/1": "whole", "d/2": noise(3 << 20), "d/3": "after" });
  box.ok("estream pack d -r ../a.pub -o t");
  box.write({
    cut: box.bytes("t").subarray(0, 2 << 20),
    flipped: flipBit(box.bytes("t"), 2 << 20),
  });
  for (const archive of ["cut", "flipped"]) {
    box.says(
      `estream unpack ${archive} -i ../a -C new/out`,
      3,
      /in stream "d\/2".*byte \d+\)\n.*--salvage/,
    );
    box.says(`estream unpack - d/1 -i ../a -C new/out < <(cat ${archive})`, 3, /d\/2/);
    assert.ok(!box.ls().includes("new"));
    box.says(
      `estream unpack ${archive} -i ../a -C ${archive}.out --salvage`,
      3,
      archive === "cut" ? /salvaged 2 streams/ : /lost "d\/2"[^]*salvaged 3 streams/,
    );
    assert.deepEqual(files(box, `${archive}.out`), archive === "cut" ? ["d/1"] : ["d/1", "d/3"]);
  }
});

test("--max-size stops an archive while it expands", (t) => {
  const box = sandbox(t);
  box.ok("head -c 100000000 /dev/zero | estream pack -z --no-encrypt -o t");
  assert.ok(box.bytes("t").length < 10_000);
  box.says("ulimit -f 4096; estream unpack t --max-size 3M", 3, /--max-size/);
  assert.deepEqual(box.ls(), ["t"]);
  assert.ok(
    box.says("estream unpack t -O --max-size 3MiB", 3, /3,145,728 bytes/).stdout.length <= 3 << 20,
  );
  assert.equal(box.ok("estream unpack t -O --max-size 100MB | wc -c").trim(), "100000000");
  box.says("estream unpack t --max-size lots", 2, /must be a size/);
});

test("streams of other writers are files, whatever their extra", (t) => {
  const box = sandbox(t);
  box.ok("estream unpack", {
    input: bareArchive(["./", ""], ["./d/", ""], ["e//./f", "x"], ["C:\\win", "y"]),
  });
  assert.deepEqual(box.ls(), ["C:\\win", "d", "e"]);
  assert.equal(box.read("e/f"), "x");
});

test("--force keeps the old mode for a stream that has none", (t) => {
  const box = sandbox(t);
  box.ok(
    "echo old > secret; chmod 600 secret; echo new | estream pack --plain-key --name secret | estream unpack --force",
  );
  assert.deepEqual(
    [box.read("secret"), fs.statSync(box.path("secret")).mode & 0o777],
    ["new\n", 0o600],
  );
});

test("a time that no file system can hold costs a warning, not the data", (t) => {
  const box = sandbox(t).write({ "d/file": "old" });
  const input = bareArchive(
    ["d/", "", { type: "directory", mtime: 1e300 }],
    ["d/file", "new", { type: "file", mtime: 1e300 }],
  );
  box.says("estream unpack --force", 0, /^estream: warning: .*refused times.*\n$/, { input });
  assert.equal(box.read("d/file"), "new");
});

test("a user who may write only deep in the destination can unpack there", (t) => {
  const box = sandbox(t, { unprivileged: true });
  box.ok("mkdir -p d/home/u; chmod 555 d d/home");
  box.ok("estream unpack -C d", { input: bareArchive(["home/", ""], ["home/u/new/file", "x"]) });
  assert.deepEqual([box.read("d/home/u/new/file"), box.ls("d/home/u")], ["x", ["new"]]);
});

test("--keep-going leaves out a name that the file system cannot hold", (t) => {
  const box = sandbox(t);
  const long = "n".repeat(300);
  const input = bareArchive(["a", "a"], [long, "x"], [`${long}d/in`, "x"], ["z", "z"]);
  box.says("estream unpack", 1, /name too long\n.*--keep-going/, { input });
  box.says("estream unpack --keep-going", 6, /2 files/, { input });
  assert.deepEqual(box.ls(), ["a", "z"]);
});
