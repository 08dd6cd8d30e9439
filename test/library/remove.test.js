import assert from "node:assert/strict";
import { generateKeyPairSync } from "node:crypto";
import { test } from "node:test";
import { fingerprint, info, rekey } from "estream";
import fc from "fast-check";
import { build, texts } from "../support/archives.js";
import { isKey, parse, serialize } from "../support/forge.js";
import { keys } from "../support/keys.js";
import { sandbox } from "../support/sandbox.js";
import { runs } from "../support/sweep.js";
import { readersOf } from "../support/team.js";

const people = {
  ...keys,
  x: generateKeyPairSync("x25519").privateKey,
  e: generateKeyPairSync("ed25519").privateKey,
};
const NAMES = Object.keys(people);
const keysOf = (names) => names.map((name) => people[name]);
const printsOf = (names) =>
  keysOf([...new Set(names)])
    .map(fingerprint)
    .sort();

/** An archive with one data key and one stream for each list of names. */
const archiveFor = (lists, options) =>
  build(async (writer) => {
    for (const [at, list] of lists.entries()) {
      await writer.addKey(keysOf(list));
      await writer.addStream(String(at), "content");
    }
  }, options);

test("who can open what changes by exactly what was asked", async (t) => {
  const box = sandbox(t);
  const archive = fc.record({
    lists: fc.array(fc.shuffledSubarray(NAMES, { minLength: 1, maxLength: 3 }), {
      minLength: 1,
      maxLength: 3,
    }),
    options: fc.constantFrom({ seal: false }, {}, { index: true }),
  });
  const request = fc.record({
    order: fc.shuffledSubarray(NAMES, { minLength: NAMES.length }),
    leaving: fc.integer({ min: 1, max: 2 }),
    coming: fc.nat(2),
    add: fc.boolean(),
    rotate: fc.boolean(),
  });
  let stores = 0;
  const holds = async (archives, { order, leaving, coming, add, rotate }) => {
    const [gone, heirs] = [order.slice(0, leaving), order.slice(leaving, leaving + coming)];
    const store = `s${stores++}`;
    const before = await Promise.all(
      archives.map(({ lists, options }) => archiveFor(lists, options)),
    );
    before.forEach((bytes, at) => box.write({ [`${store}/${at}.estream`]: bytes }));
    const results = [];
    const options = {
      keys: keysOf(NAMES),
      remove: keysOf(gone),
      recipients: keysOf(heirs),
      add,
      rotate,
    };
    const failure = await rekey(box.path(store), {
      ...options,
      inPlace: true,
      onResult: (one) => results.push(one),
    }).then(
      () => undefined,
      ({ code }) => code,
    );

    const listsGone = (list) => list.some((name) => gone.includes(name));
    let failed = false;
    for (const [at, { lists }] of archives.entries()) {
      const wanted = lists.map((list) =>
        NAMES.filter(
          (name) =>
            (list.includes(name) && !gone.includes(name)) ||
            (heirs.includes(name) && (add || listsGone(list))),
        ),
      );
      const after = box.bytes(`${store}/${at}.estream`);
      const fails = wanted.some((list) => list.length === 0);
      failed ||= fails;
      assert.equal(results[at].ok, !fails);
      if (fails || !(add || lists.some(listsGone))) assert.deepEqual(after, before[at]);
      if (fails) continue;
      assert.deepEqual(await readersOf(after, people), { ...wanted });
      const gained = wanted.flatMap((list, key) =>
        list.filter((name) => !lists[key].includes(name)),
      );
      assert.deepEqual(results[at].added.sort(), printsOf(gained));
      assert.deepEqual(
        results[at].dropped.sort(),
        printsOf(lists.flat().filter((name) => gone.includes(name))),
      );
    }
    assert.equal(failure, failed ? "usage" : undefined);
    const proof = info(box.path(store), { notFor: keysOf(gone) });
    await (failed ? assert.rejects(proof, { code: "listed" }) : proof);
  };
  const property = fc.asyncProperty(
    fc.array(archive, { minLength: 1, maxLength: 3 }),
    request,
    holds,
  );
  await fc.assert(property, { seed: 29, numRuns: runs(120) });
});

test("a successor takes the first place, which is the one that Go reads", async (t) => {
  const box = sandbox(t).write({ t: await archiveFor([["a", "b"]]) });
  await rekey(box.path("t"), { keys: keys.b, remove: keys.a, recipients: keys.c, inPlace: true });
  const [{ recipients }] = await info(box.path("t"));
  assert.deepEqual(
    recipients.map((one) => one.fingerprint),
    [keys.c, keys.b].map(fingerprint),
  );
});

test("only a rotation makes the old data key useless", async (t) => {
  const old = await archiveFor([["a", "b"]], { seal: false });
  const box = sandbox(t);
  for (const rotate of [false, true]) {
    box.write({ t: old });
    await rekey(box.path("t"), { keys: keys.a, remove: keys.b, inPlace: true, rotate });
    const rest = parse(box.bytes("t")).filter((block) => !isKey(block));
    const spliced = texts(serialize([...parse(old).slice(0, 2), ...rest]), { keys: keys.b });
    if (rotate) await assert.rejects(spliced, { code: "not-authentic" });
    else assert.deepEqual(await spliced, { 0: "content" });
  }
});

test("a wrap that stands before its key block counts, and is taken out", async (t) => {
  for (const options of [{}, { index: true }]) {
    const blocks = parse(await archiveFor([["a"], ["a", "x"]], options));
    const at = blocks.findLastIndex(isKey);
    const stray = serialize(blocks.toSpliced(at, 2, blocks[at + 1], blocks[at]));
    const path = sandbox(t).write({ t: stray }).path("t");
    await assert.rejects(info(path, { notFor: people.x }), { code: "listed" });
    const [{ dropped }] = await rekey(path, { keys: keys.a, remove: people.x, inPlace: true });
    assert.deepEqual(dropped, printsOf(["x"]));
    assert.deepEqual((await info(path, { notFor: people.x }))[0].listed, []);
  }
});

test("rekey needs to be told where the result goes, and refuses an empty list of keys", async (t) => {
  const path = sandbox(t)
    .write({ t: await archiveFor([["a", "b"]]) })
    .path("t");
  for (const options of [
    { remove: keys.b },
    { remove: [], inPlace: true },
    { remove: keys.b, recipients: keys.b, inPlace: true },
  ])
    await assert.rejects(rekey(path, { keys: keys.a, ...options }), { code: "usage" });
  await assert.rejects(info(path, { notFor: [] }), { code: "usage" });
});
