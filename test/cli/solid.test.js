import assert from "node:assert/strict";
import fs from "node:fs";
import { test } from "node:test";
import { decode } from "@msgpack/msgpack";
import { filler, flipBit, noise } from "../support/data.js";
import { MAKE_ODD_TREE } from "../support/odd-tree.js";
import { backdate } from "../support/portable.js";
import { sandbox } from "../support/sandbox.js";
import { snapshot } from "../support/snapshot.js";
import { readersOf } from "../support/team.js";

const MiB = 1 << 20;
const PACK = "estream pack --solid -r ../a.pub";
const namesIn = (box, line) => box.json(`estream list --json ${line}`).map(({ name }) => name);
const blocksOf = (box, type) =>
  box.json("estream debug --json t").filter((block) => block.type === type);

/** Three groups, a large file, and a hard link to a small and to a large one. */
function tree(t) {
  const box = sandbox(t).write({ "d/large": filler(5 * MiB), "d/lone": noise(4 * MiB + 1) });
  for (let n = 10; n < 40; n++) box.write({ [`d/${n % 3}/${n}`]: filler(300_000, n) });
  box.ok("ln d/large d/twin; ln d/0/12 d/z; ln -s z d/link; mkdir d/empty");
  return box;
}

test("a solid tree comes back exact, with its hard links, from a file and from a pipe", (t) => {
  const box = tree(t);
  box.ok(MAKE_ODD_TREE);
  box.ok(
    `mv tree d; ${PACK} d -o t; estream unpack t -i ../a -C one; cat t | estream unpack -i ../a -C two`,
  );
  box.ok(
    "estream unpack t -i ../a -C three --max-size 1G --keep-going; estream unpack t -i ../a -C four --salvage",
  );
  for (const folder of ["one", "two", "three", "four"]) {
    assert.deepEqual(snapshot(box.path(`${folder}/d`)), snapshot(box.path("d")));
    box.ok(`cd ${folder}/d; test large -ef twin; test 0/12 -ef z`);
  }
  const count = Number(box.ok("find d -print0 | LC_ALL=C tr -cd '\\0' | wc -c"));
  assert.equal(box.json("estream verify --json t -i ../a")[0].decrypted, count);
  assert.equal(namesIn(box, "t -i ../a").length, count);
});

test("any one name can be had alone, and list gives true sizes", (t) => {
  const box = tree(t);
  box.ok(`${PACK} d -o t`);
  for (const name of ["d/z", "d/0/12", "d/twin", "d/2/38"]) {
    box.ok(
      `estream unpack t ${name} -i ../a -O | cmp - ${name}; rm -rf out; cat t | estream unpack - ${name} -i ../a -C out`,
    );
    assert.equal(box.ok(`cmp ${name} out/${name}; find out -type f`), `out/${name}\n`);
  }
  const listed = box.json("estream list --json t -i ../a d/z d/twin d/lone");
  assert.deepEqual(listed.map(({ name, size, linkTo }) => [name, size, linkTo]).sort(), [
    ["d/lone", 4 * MiB + 1, undefined],
    ["d/twin", 5 * MiB, "d/large"],
    ["d/z", 300_000, "d/0/12"],
  ]);
  box.ok("estream unpack t -i ../a --strip-components 2 -C stripped --exclude 'd/[12]' d/0/12 d/z");
  assert.deepEqual(box.ls("stripped"), ["12"]);
});

test("unpack -v names each hard link and symlink that it writes, in the archive's order", (t) => {
  const box = sandbox(t).write({ "d/a": "one", "d/sub/z": "two" });
  box.ok(`ln d/a d/sub/b; ln -s a d/c; ${PACK} d -o t`);
  const listed = box.ok("estream list t -i ../a");
  assert.match(listed, /^d\/sub\/b$/m);
  // With --keep-going, the files are written one by one and not queued.
  for (const flags of ["", "--keep-going"]) {
    const unpack = `rm -rf out; estream unpack -v t -i ../a -C out ${flags}`;
    assert.equal(box.ok(`${unpack} 2>&1 | grep '^d/'`), listed);
    assert.equal(box.ok(`${unpack} --strip-components 2 2>&1 | grep '^d/'`), "d/sub/b\nd/sub/z\n");
  }
});

test("with no key, nothing shows of names, sizes or their number", (t) => {
  const box = tree(t);
  box.ok(`${PACK} d -o t --meta secret=label`);
  const { stdout } = box.says("estream list t", 0, /the names of 5 streams are hidden/);
  const numbers = ["1", "2", "3", "4", "5"];
  assert.equal(stdout, numbers.map((number) => `${number} (name hidden)\n`).join(""));
  assert.deepEqual(
    box.json("estream list --json t").map(({ name, type, hidden }) => [name, type, hidden]),
    numbers.map((number) => [number, "unknown", true]),
  );
  assert.deepEqual(
    blocksOf(box, "stream").map(({ nonce }) => nonce.slice(0, 2)),
    ["00", "01", "02", "03", "04"],
  );
  assert.ok(!box.bytes("t").includes("secret"));
  assert.deepEqual(box.json("estream list --json t d/z -i ../a")[0].labels, { secret: "label" });
  assert.match(box.ok("estream debug t -i ../a"), /a solid group of \d+ names/);
});

test("a group never mixes data keys, and rekey, --remove and --rotate keep that", async (t) => {
  const box = sandbox(t).write({ "d/a": "a", "d/hr/pay": "pay", "d/open": "open", "d/z": "z" });
  box.says(
    `ln d/hr/pay d/twin; ${PACK} -r ../c.pub d --recipient-for hr=../b.pub --clear open --sign ../c -o t`,
    0,
    /--clear keep their names/,
  );
  const everyone = ["admin", "alice", "bob", "carol"];
  const readers = async () =>
    Object.fromEntries(
      Object.entries(await readersOf(box.bytes("t"))).filter(([name]) => name.startsWith("d/")),
    );
  const expected = (...own) => ({
    "d/a": own,
    "d/hr/pay": ["bob"],
    "d/open": everyone,
    "d/twin": own,
    "d/z": own,
  });
  assert.deepEqual(await readers(), expected("admin", "carol"));
  assert.equal(box.json("estream info --json t")[0].readableByAll.streams, 1);
  box.ok(
    "estream rekey -q --in-place t -i ../a -i ../b --remove ../c.pub --rotate --sign ../c --signer ../c.pub",
  );
  assert.deepEqual(await readers(), expected("admin"));
  box.ok("estream verify t -i ../a -i ../b --signer ../c.pub");
});

test("one flipped bit costs one group, whose files are named, even if it hits the table", (t) => {
  const box = tree(t);
  box.ok(`rm d/large d/twin d/lone; ${PACK} d -o t`);
  const all = namesIn(box, "t -i ../a");
  for (const type of ["data", "stream"]) {
    box.write({ damaged: flipBit(box.bytes("t"), blocksOf(box, type)[1].offset + 100) });
    box.says("estream unpack damaged -i ../a -C none", 3, /--salvage/);
    const { stderr } = box.says(
      `estream unpack damaged -i ../a --salvage -C ${type}`,
      3,
      /the seal vouches for/,
    );
    const missing = all.filter(
      (name) => !name.endsWith("/") && !fs.existsSync(box.path(`${type}/${name}`)),
    );
    assert.equal(missing.length, 13);
    for (const name of missing) assert.ok(stderr.includes(`lost "${name}"`), name);
  }
  assert.ok(!box.ls().includes("none"));
});

test("a file that cannot be read, and --max-size, are met as without --solid", (t) => {
  const box = sandbox(t, { unprivileged: true });
  box.ok("mkdir d; for n in 1 2 3; do seq 1000 > d/$n; done; ln d/3 d/4; chmod 0 d/2");
  box.says(`${PACK} d -o t`, 1, /cannot read "d\/2": permission denied/);
  box.says(`${PACK} d -o t --keep-going`, 6, /cannot read "d\/2".*left out/);
  assert.deepEqual(namesIn(box, "t -i ../a"), ["d/", "d/1", "d/3", "d/4"]);
  box.says("estream unpack t -i ../a -C out --max-size 10K", 3, /would pass 10,240 bytes/);
  box.says(`${PACK} d -z -o u`, 2, /cannot be used with/);
  box.says(`rm -f d/2; ${PACK} d --level 19 --command 'log=echo hi' -o d/t`, 0, /it is the output/);
  assert.equal(box.ok("estream unpack d/t log -i ../a -O"), "hi\n");
});

test("where there are no hard links, each name gets a copy", (t) => {
  const noLinks =
    'require("node:fs").linkSync = () => { throw Object.assign(new Error(), { code: "EPERM" }); };';
  const box = sandbox(t).write({ "d/a": "one", "no-links.cjs": noLinks });
  box.ok(
    `chmod 751 d/a; ${backdate("d/a")}; ln d/a d/b; ${PACK} d -o t; node -r ./no-links.cjs ../bin/estream unpack t -i ../a -C out`,
  );
  assert.deepEqual(snapshot(box.path("out/d")), snapshot(box.path("d")));
  assert.equal(fs.statSync(box.path("out/d/b")).nlink, 1);
});

test("names that were one file when the pack began each keep their own bytes", (t) => {
  const box = sandbox(t).write({ "d/a": "old", "d/c": "old", "d/large": filler(5 * MiB) });
  box.ok("ln d/a d/b; ln d/c d/d; ln d/large d/twin; cp d/large expected");
  const meanwhile = "0=for f in a large; do echo new > n; mv n d/$f; done; rm d/c; echo done";
  // The command's name comes first, so it runs after the plan and before any file is read.
  box.says(`${PACK} d --command '${meanwhile}' --keep-going -o t`, 6, /cannot read "d\/c"/);
  box.ok("estream unpack t -i ../a -C out; diff -r d out/d; cmp expected out/d/twin");
});

for (const [kind, size] of [
  ["small", 10],
  ["large", 5 * MiB],
]) {
  test(`a replaced link to a ${kind} file does not get what is then written to the first name`, (t) => {
    const box = sandbox(t).write({ "d/a": "x".repeat(size) });
    box.ok("ln d/a d/b; ln d/a d/c");
    const meanwhile = "0=echo own > n; mv n d/c; printf new 1<> d/a; sleep 0.05; echo done";
    box.ok(`${PACK} d --command '${meanwhile}' -o t; estream unpack t -i ../a -C out`);
    assert.equal(box.ok("diff -r d out/d; cat out/d/c; head -c 3 out/d/b"), "own\nnew");
  });
}

for (const [replaced, one, other] of ["abc", "bac"]) {
  test(`a large file is stored once for its other names when its name ${replaced} is replaced`, (t) => {
    const box = sandbox(t).write({ "d/a": "x".repeat(5 * MiB) });
    box.ok("ln d/a d/b; ln d/a d/c");
    const meanwhile = `0=echo own > n; mv n d/${replaced}; echo done`;
    box.ok(`${PACK} d --command '${meanwhile}' -o t; estream unpack t -i ../a -C out`);
    box.ok(`diff -r d out/d; test out/d/${one} -ef out/d/${other}`);
  });
}

test("files that cannot be read do not split their group", (t) => {
  const box = sandbox(t, { unprivileged: true });
  box.ok("mkdir d; for n in $(seq 10 49); do echo $n > d/$n; done; ln d/20 d/twin; chmod 0 d/?0");
  box.says(`${PACK} d -o t --keep-going`, 6, /except for 5 files/);
  assert.equal(blocksOf(box, "stream").length, 1);
  assert.equal(namesIn(box, "t -i ../a").length, 37);
});

test("hard links are found however far apart they are, and 4,096 names share one content", (t) => {
  const box = sandbox(t).write({ "d/a": "linked" });
  for (let n = 0; n < 4100; n++) fs.linkSync(box.path("d/a"), box.path(`d/link${n}`));
  box.ok(`${PACK} d -o t`);
  const listed = box.json("estream list --json t -i ../a").filter(({ type }) => type === "file");
  assert.equal(listed.length, 4101);
  assert.equal(listed.filter(({ linkTo }) => linkTo === undefined).length, 2);
});

test("every stream of a solid archive has a version that older releases refuse", (t) => {
  const box = tree(t);
  box.ok(`${PACK} d --command 'log=echo hi' -o t`);
  const streams = box
    .json("estream debug --json t -i ../a")
    .filter(({ type }) => type === "stream");
  const versions = streams.map(
    ({ realExtraHex }) => decode(Buffer.from(realExtraHex, "hex"))["estream/file"],
  );
  assert.deepEqual([...new Set(versions)].sort(), [2, 3]);
  box.says(`${PACK} d --meta a=${"x".repeat(5000)} -o t`, 3, /past the limit of 4 KiB/);
});
