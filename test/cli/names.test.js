import assert from "node:assert/strict";
import { test } from "node:test";
import { onlyOnLinux } from "../support/portable.js";
import { sandbox } from "../support/sandbox.js";

const NFC = "Imp\u00f4ts";
const NFD = "Impo\u0302ts";
const lines = (text) => text.split("\n").slice(0, -1);
const files = (box, line) => lines(box.ok(line)).filter((name) => !name.endsWith("/"));
const advised = ({ stderr }) => /write ('.*')$/m.exec(stderr)[1];

/** An archive `t` of the folder `in`, in which each file holds its own name. */
function packed(t, ...names) {
  const box = sandbox(t).write(
    Object.fromEntries(names.map((name) => [`in/${name}`, `${name}\n`])),
  );
  box.ok("estream pack -C in . --no-encrypt -o t");
  return box;
}

test("a glob in either Unicode form matches the other, and names are stored as they are", (t) => {
  for (const [stored, typed] of [
    [NFD, NFC],
    [NFC, NFD],
  ]) {
    const name = `${stored}/2024`;
    const box = packed(t, name, "other").write({ rules: `${typed}\n` });
    assert.equal(
      box.ok(`estream pack -C in . --no-encrypt --exclude ${typed} | estream list`),
      "other\n",
    );
    assert.equal(box.ok("estream list t --exclude-from rules"), "other\n");
    assert.equal(box.ok("estream unpack t -T rules -O"), `${name}\n`);
    box.ok(`estream unpack t ${typed} -C out`);
    assert.deepEqual(box.ls("out"), [stored]);
    box.ok(`estream pack -C in . -r ../a.pub --recipient-for ${typed}=../b.pub -o keyed`);
    assert.equal(box.ok("estream unpack keyed -i ../b --skip-locked -O"), `${name}\n`);
    box.ok(`estream pack -C in . -r ../a.pub --clear ${typed} -o clear`);
    assert.equal(box.ok("estream unpack clear --skip-locked -O"), `${name}\n`);
  }
});

test("a PATTERN that is a name, and matches more as a glob, gets a warning with the escape", (t) => {
  const box = packed(t, "d/dump[1].sql", "d/dump1.sql", "it's $[1]", "it's $1", "d/it's $[1]");
  for (const name of ["d/dump[1].sql", "it's $[1]"]) {
    const env = { NAME: name };
    const result = box.says('estream unpack t -O "$NAME"', 0, /read as a glob.* as well as/, {
      env,
    });
    assert.equal(lines(result.stdout).length, 2);
    assert.equal(box.ok(`estream unpack t -O ${advised(result)}`), `${name}\n`);
  }
  box.write({ cut: box.bytes("t").subarray(0, -20) });
  box.says("cat cut | estream unpack - 'd/dump[1].sql' --salvage -O", 3, /read as a glob/);
});

test("a rule that misses the very name gets a warning with the escape", (t) => {
  const box = packed(t, "app/[id]/page", "app/i", "app/z");
  const pack = "estream pack -C in app -r ../a.pub -o u";
  const missed = /read as a glob, so it does not match "app\/\[id\]\/"/;
  for (const line of [pack, "estream list t", "estream unpack t -O"]) {
    const result = box.says(`${line} --exclude 'app/[id]'`, 0, missed);
    assert.deepEqual([advised(result), lines(result.stderr).length], ["'app/\\[id]'", 1]);
  }
  box.ok(`${pack} --exclude 'app/\\[id]'`);
  assert.deepEqual(files(box, "estream list u"), ["app/i", "app/z"]);

  box.ok(`${pack} --clear ${advised(box.says(`${pack} --clear 'app/[id]'`, 0, missed))}`);
  assert.equal(box.ok("estream unpack u --skip-locked -O"), "app/[id]/page\n");
  const keyed = box.says(`${pack} --recipient-for 'app/[id]=../b.pub'`, 0, missed);
  box.ok(`${pack} --recipient-for ${advised(keyed)}=../b.pub`);
  assert.equal(box.ok("estream unpack u -i ../b --skip-locked -O"), "app/[id]/page\n");

  const outer = "estream pack in --no-encrypt -o u --exclude";
  box.ok(`${outer} ${advised(box.says(`${outer} 'app/[id]/page'`, 0, /can match nothing/))}`);
  assert.deepEqual(files(box, "estream list u"), ["in/app/i", "in/app/z"]);
});

test("-T takes exact names and folders", (t) => {
  const box = packed(t, "-", "a*", "a1", "a[1]", "d/a[1]", "d/e", "new\nline").write({
    list: "\ufeffa[1]\r\n\r\n./a*\r\n-\r\n",
    more: "d/\n",
  });
  assert.equal(box.ok("estream unpack t -T list -O"), "-\na*\na[1]\n");
  assert.equal(box.ok("estream list t a1 -T more --exclude e"), "a1\nd/\nd/a[1]\n");
  assert.equal(files(box, "estream list -T list -T more < t").length, 5);
  box.ok("printf 'new\\nline\\0a1\\0' | estream unpack t -T - --null -C out");
  assert.deepEqual(box.ls("out"), ["a1", "new\nline"]);
});

test("a list may hold a name that is not UTF-8", onlyOnLinux("such file names"), (t) => {
  const box = sandbox(t);
  box.ok("mkdir in; echo x > in/$'\\xe9'; estream pack -C in . --no-encrypt -o u");
  assert.equal(box.ok("printf '\\xe9\\n' | estream unpack u -T - -O"), "x\n");
});

test("a list that is empty, wrong or missing unpacks nothing", (t) => {
  const box = packed(t, "a", "b").write({ empty: "\n", glob: "a\n?\n", nul: "a\0b\nc\nd\ne" });
  box.says("estream unpack t -T empty -C out", 2, /no names in "empty"/);
  box.says("estream unpack t -T glob -C out", 2, /nothing matches "\?"\n.*exact names/);
  box.says("echo 'a ' | estream unpack t -T - -C out", 2, /white space around "a "/);
  box.says("printf '\\xf4' | estream unpack t -T - -C out", 2, /is not UTF-8/);
  box.says("estream unpack t '?' -T glob -C out", 2, /nothing matches "\?"/);
  box.says("estream unpack t -T nul -C out", 2, /--null/);
  box.says("estream unpack t -T gone -C out", 1, /cannot read "gone"/);
  box.says("echo a | estream unpack -T - -C out", 2, /stdin cannot carry both/);
  box.says("estream list t --null", 2, /none was given/);
  box.says("seq 25 | estream list t -T -", 2, /"20" or 5 more/);
  assert.ok(!box.ls().includes("out"));
});
