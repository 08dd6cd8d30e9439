import assert from "node:assert/strict";
import { test } from "node:test";
import { fingerprint, replaceKeys } from "estream";
import { blocksOf, build, collector, join, rekeyed, texts, tryRead } from "../support/archives.js";
import { noise, prose, randomChunks } from "../support/data.js";
import { block, isKey, parse, serialize } from "../support/forge.js";
import { keys, newSigningKey } from "../support/keys.js";
import { unwrap } from "../support/sio.js";
import { cases, vector } from "../support/vectors.js";

const all = Object.values(keys);
const mixed = vector("mixed-keys");
const counted = (counts) => ({ changed: 0, kept: 0, locked: 0, plain: 0, ...counts });
const withoutKeys = async (archive) =>
  join(
    (await blocksOf(archive)).filter(
      ({ type }) => !["plain-key", "wrapped-key", "recipient"].includes(type),
    ),
  );
const readableWith = async (archive, key) =>
  Object.entries(await texts(archive, { keys: key })).flatMap(([name, text]) =>
    text === undefined ? [] : name,
  );

for (const { file, expect } of cases.filter(({ file }) => file.endsWith(".estream"))) {
  const archive = vector(file.replace(".estream", ""));
  const options = { keys: all, to: keys.b, encryptAll: true };
  if (expect === "ok") {
    test(`${file} keeps its content through a rewrap and a rotation`, async () => {
      const expected = await texts(archive, { keys: all });
      const rewrapped = await rekeyed(randomChunks(archive, file), options);
      assert.ok((await withoutKeys(rewrapped.bytes)).equals(await withoutKeys(archive)));
      assert.deepEqual(await texts(rewrapped.bytes, { keys: keys.b }), expected);
      const rotated = await rekeyed(randomChunks(archive, file), { ...options, rotate: true });
      assert.deepEqual(await texts(rotated.bytes, { keys: keys.b }), expected);
    });
  } else if (expect !== "not-authentic" && file !== "minlz-bad-crc.estream") {
    test(`${file} fails to rekey with ${expect}, and leaves nothing that reads as whole`, async () => {
      for (const rotate of [false, true]) {
        const output = collector();
        await assert.rejects(replaceKeys(archive, output, { ...options, rotate }), {
          code: expect,
        });
        assert.notEqual((await tryRead(output.bytes(), { keys: all })).code, "ok");
      }
    });
  }
}

test("a locked key is an error unless skipped, and plain keys are left unless asked", async () => {
  for (const rotate of [false, true]) {
    const options = { keys: keys.a, to: keys.c, rotate };
    await assert.rejects(rekeyed(mixed, options), { code: "no-key" });
    const { bytes, counts } = await rekeyed(mixed, { ...options, skipLocked: true });
    assert.deepEqual(counts, counted({ changed: 2, locked: 1, plain: 1 }));
    assert.deepEqual(await readableWith(bytes, keys.c), [
      "0-plain",
      "1-a",
      "3-plain",
      "4-open",
      "5-a",
    ]);
    assert.deepEqual(await readableWith(bytes, [keys.a, keys.b]), [
      "0-plain",
      "2-b",
      "3-plain",
      "4-open",
    ]);
  }
});

test("a chooser can keep a key as it is", async () => {
  const to = (recipients) => (recipients[0] === fingerprint(keys.b) ? keys.c : undefined);
  const { bytes, counts } = await rekeyed(mixed, { keys: keys.b, to });
  assert.deepEqual(counts, counted({ changed: 1, kept: 3 }));
  assert.deepEqual(
    await texts(bytes, { keys: [keys.a, keys.c] }),
    await texts(mixed, { keys: all }),
  );
  assert.deepEqual((await rekeyed(mixed, { to: () => undefined })).bytes, mixed);
});

test("an error block is passed on if asked", async () => {
  for (const name of ["error-between", "error-inside"]) {
    const { bytes } = await rekeyed(vector(name), { keys: keys.a, to: keys.b, passErrors: true });
    assert.deepEqual(await withoutKeys(bytes), await withoutKeys(vector(name)));
    assert.equal((await tryRead(bytes, { keys: keys.b })).code, "writer-error");
  }
});

const forTwo = await build(async (writer) => {
  await writer.addKey([keys.a, keys.b]);
  await writer.addStream("x", "secret");
});
const recipientsOf = async (archive) => (await tryRead(archive)).streams[0].recipients;

test("every old recipient goes, unless recipients are added", async () => {
  const replaced = await rekeyed(forTwo, { keys: keys.b, to: keys.c });
  assert.deepEqual(await recipientsOf(replaced.bytes), [fingerprint(keys.c)]);
  const narrowed = await rekeyed(forTwo, { keys: keys.a, to: keys.a });
  assert.deepEqual(await recipientsOf(narrowed.bytes), [fingerprint(keys.a)]);
  for (const rotate of [false, true]) {
    const { bytes } = await rekeyed(forTwo, {
      keys: keys.b,
      to: [keys.c, keys.a],
      add: true,
      rotate,
    });
    assert.deepEqual(await recipientsOf(bytes), all.map(fingerprint));
    for (const key of all) assert.deepEqual(await texts(bytes, { keys: key }), { x: "secret" });
  }
});

test("a recipient behind someone else's skippable block is found, and removed", async () => {
  const blocks = parse(forTwo).flatMap((item) => [block(-1, "theirs"), item]);
  const { bytes } = await rekeyed(serialize(blocks), { keys: keys.b, to: keys.c });
  assert.deepEqual(await recipientsOf(bytes), [fingerprint(keys.c)]);
  assert.equal(parse(bytes).filter(({ id }) => id === -1).length, blocks.length / 2);
});

test("a key that is already right is left alone, with no private key needed", async () => {
  const { bytes, counts } = await rekeyed(forTwo, { to: [keys.b, keys.a] });
  assert.deepEqual([bytes, counts], [forTwo, counted({ kept: 1 })]);
});

test("the wrong 32 bytes are never wrapped for the new recipient", async () => {
  for (const archive of [vector("rsa"), vector("rsa-4096"), forTwo]) {
    await assert.rejects(rekeyed(archive, { unwrap: () => noise(32), to: keys.b }), {
      code: "not-authentic",
    });
  }
});

test("rotating changes the data key, and carries skippable blocks over", async () => {
  const { bytes } = await rekeyed(vector("skippable"), { keys: keys.a, to: keys.a, rotate: true });
  const pick = async (archive, type) =>
    (await blocksOf(archive)).filter((item) => item.type === type);
  const secretOf = async (archive) =>
    unwrap(
      parse(Buffer.concat([Buffer.of(2, 1), join(await pick(archive, "wrapped-key"))])).find(isKey),
      keys.a,
    );
  assert.notDeepEqual(await secretOf(bytes), await secretOf(vector("skippable")));
  assert.deepEqual(
    join(await pick(bytes, "skippable")),
    join(await pick(vector("skippable"), "skippable")),
  );
});

test("a signature survives rewrapping, and rotating needs a decision about it", async () => {
  const [first, second] = [newSigningKey(), newSigningKey()];
  const content = prose(3 << 20);
  const fill = async (writer) => {
    await writer.addKey(keys.a);
    await writer.addStream("hidden", content);
  };
  const signed = await build(fill, { sign: first, hideNames: true, compress: true });
  const proofAfter = async (options) => {
    const { bytes } = await rekeyed(signed, { keys: keys.a, to: keys.b, ...options });
    assert.ok(!parse(bytes).some(({ fields }) => fields[0] === "hidden"));
    const { streams, proof } = await tryRead(bytes, { keys: keys.b });
    assert.ok(
      streams[0].name === "hidden" && streams[0].content.equals(content) && proof.authenticated,
    );
    return proof.signer;
  };
  assert.equal(await proofAfter({ signer: first }), fingerprint(first));
  await assert.rejects(proofAfter({ signer: second }), { code: "not-authentic" });
  await assert.rejects(proofAfter({ rotate: true }), { code: "usage" });
  await assert.rejects(proofAfter({ sign: second }), { code: "usage" });
  assert.equal(await proofAfter({ rotate: true, sign: second }), fingerprint(second));
  assert.equal(await proofAfter({ rotate: true, dropSignature: true }), undefined);
});

test("rotating a sealed archive takes every key", async () => {
  const archive = await build(async (writer) => {
    for (const key of [keys.a, keys.b]) {
      await writer.addKey(key);
      await writer.addStream("x", "");
    }
  });
  await assert.rejects(
    rekeyed(archive, { keys: keys.a, to: keys.c, rotate: true, skipLocked: true }),
    { code: "no-key" },
  );
});

test("a recipient that a function chooses gets one wrap of a key that returns", async () => {
  const blocks = parse(
    await build((writer) => writer.addKey(keys.a).then(() => writer.addStream("x", "x")), {
      seal: false,
    }),
  );
  const once = blocks.slice(0, -1);
  const { bytes } = await rekeyed(serialize([...once, ...blocks]), {
    keys: keys.a,
    to: () => keys.b,
  });
  const [first, second] = parse(bytes).filter(isKey);
  assert.deepEqual(first, second);
});
