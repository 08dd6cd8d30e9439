// Another job acts between two system calls of ours.
import assert from "node:assert/strict";
import fs from "node:fs";
import { test } from "node:test";
import { unpack } from "estream";
import { sandbox } from "../support/sandbox.js";

function scene(t, flag = "") {
  const box = sandbox(t).write({ "src/d/sub/a": "a", "src/d/own/b": "b", "src/e/c": "c" });
  box.ok(`mkdir src/empty; estream pack -C src . ${flag} --no-encrypt -o t`);
  return {
    box,
    run: (options) => unpack(box.path("t"), box.path("out"), options),
    found: () => box.ok("cd out; find * | LC_ALL=C sort | xargs").trim(),
    before(call, pattern, act) {
      const real = fs[call];
      let acted = false;
      t.mock.method(fs, call, (...args) => {
        if (!acted && pattern.test(args.join(" "))) {
          acted = true;
          act();
        }
        return real(...args);
      });
      t.after(() => assert.ok(acted));
    },
  };
}

const ALL = "d d/own d/own/b d/sub d/sub/a e e/c empty";

for (const flag of ["", "--solid"]) {
  test(`a folder that appears at the last moment is merged into ${flag}`, async (t) => {
    const { box, run, found, before } = scene(t, flag);
    before("renameSync", /out\/d$/, () => box.write({ "out/d/sub/theirs": "" }));
    await run();
    assert.equal(found(), ALL.replace("sub/a", "sub/a d/sub/theirs"));
  });

  test(`an undo leaves the other job's files ${flag}`, async (t) => {
    const { box, run, found, before } = scene(t, flag);
    before("renameSync", /out\/empty$/, () => {
      box.write({ "out/d/sub/theirs": "" });
      throw new Error("the disk is full");
    });
    await assert.rejects(run(), /the disk is full/);
    assert.equal(found(), "d d/sub d/sub/theirs");
  });
}

test("an undo goes on past a file that someone has taken away", async (t) => {
  const { box, run, found, before } = scene(t);
  box.write({ "out/e/c": "old" });
  before("renameSync", /out\/empty$/, () => {
    box.ok("rm out/d/own/b");
    throw new Error("the disk is full");
  });
  await assert.rejects(run({ force: true }), /the disk is full/);
  assert.deepEqual([found(), box.read("out/e/c")], ["e e/c", "old"]);
});

test("a file in a folder that appears is still not replaced", async (t) => {
  const { box, run, found, before } = scene(t);
  before("renameSync", /out\/e$/, () => box.write({ "out/e/c": "theirs" }));
  await assert.rejects(run(), { code: "exists" });
  assert.deepEqual([found(), box.read("out/e/c")], ["e e/c", "theirs"]);
});

test("force does not take away the folder that another job put in place of a file", async (t) => {
  const { box, run, found, before } = scene(t);
  box.write({ "out/e": "in the way" });
  before("renameSync", /out\/d$/, () => box.ok("rm out/e; mkdir out/e; touch out/e/theirs"));
  await run({ force: true });
  assert.equal(found(), ALL.replace("e/c", "e/c e/theirs"));
});

test("folders that a failing job takes back are made again", async (t) => {
  const { box, run, found, before } = scene(t);
  box.ok("mkdir -p out/e out/empty");
  before("mkdirSync", /out\/e\/\.estream-/, () => box.ok("rmdir out/e"));
  before("renameSync", /out\/d$/, () => box.ok("rmdir out/empty"));
  await run();
  assert.equal(found(), ALL);
});

test("four processes unpack into one folder", (t) => {
  const box = sandbox(t);
  for (let index = 0; index < 400; index++)
    box.write({ [`src/${index >> 2}/x/${index % 4}.f`]: "" });
  box.ok("estream pack src --no-encrypt -o t");
  box.ok(`for n in 0 1 2 3; do estream unpack t "*$n.f" -C out & jobs="$jobs $!"; done
    for job in $jobs; do wait $job; done; diff -r src out/src`);
});
