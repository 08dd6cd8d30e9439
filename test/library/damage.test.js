import assert from "node:assert/strict";
import { test } from "node:test";
import { EstreamError, inspect } from "estream";
import fc from "fast-check";
import { build, rekeyed, tryRead } from "../support/archives.js";
import { prose } from "../support/data.js";
import { block, ID, NONE, plainStream, serialize } from "../support/forge.js";
import { keys, newSigningKey } from "../support/keys.js";
import { runs, sampledRange } from "../support/sweep.js";
import { vector } from "../support/vectors.js";

const options = { keys: [keys.a, keys.b] };
const ours = await build(
  async (writer) => {
    await writer.addKey([keys.a, keys.b]);
    await writer.addStream("one", prose(200));
    await writer.addStream("two", prose(600), { encrypt: false, compress: true, checksum: "none" });
  },
  { sign: newSigningKey(), hideNames: true },
);

for (const [name, archive] of Object.entries({ "mixed-keys": vector("mixed-keys"), ours })) {
  test(`${name}, cut at every byte, is truncated`, async () => {
    for (const length of sampledRange(0, archive.length)) {
      assert.equal(
        (await tryRead(archive.subarray(0, length), options)).code,
        "truncated",
        `cut at ${length}`,
      );
    }
  });
}

test("a mutated archive ends in a result or a coded error", async () => {
  const samples = [
    ours,
    ...["mixed-keys", "plain-key", "error-between", "minlz-xxh3-padded"].map(vector),
  ];
  const bytes = fc.oneof(
    fc.nat(255),
    fc.constantFrom(0, 5, 6, 7, 0xc6, 0xce, 0xcf, 0xd3, 0xdb, 0xe5, 0xff),
  );
  const edits = fc.record({
    at: fc.nat(),
    removed: fc.nat(3),
    inserted: fc.array(bytes, { maxLength: 5 }),
  });
  const onlyCoded = (error) => assert.ok(error instanceof EstreamError, error);
  const survives = async (sample, changes) => {
    const mutated = [...sample];
    for (const { at, removed, inserted } of changes)
      mutated.splice(at % mutated.length, removed, ...inserted);
    const archive = Buffer.from(mutated);
    const { code } = await tryRead(archive, options);
    const inspected = await inspect(archive, () => {}, options).catch((error) => error.code);
    assert.equal(inspected ?? "ok", code);
    await rekeyed(archive, { ...options, to: keys.b, add: true }).catch(onlyCoded);
    await rekeyed(archive, { ...options, to: keys.b, rotate: true, dropSignature: true }).catch(
      onlyCoded,
    );
  };
  const property = fc.asyncProperty(
    fc.constantFrom(...samples),
    fc.array(edits, { minLength: 1, maxLength: 3 }),
    survives,
  );
  await fc.assert(property, { seed: 2, numRuns: runs(500) });
});

const [start, data, end] = plainStream("x", "content");
const eof = block(ID.eof);
const plainKey = block(ID.plainKey, Buffer.alloc(32));
const hex = (text) => Buffer.from(text, "hex");
const FAULTS = {
  "a stream inside a stream": ["malformed", serialize([start, start, end, eof])],
  "a key inside a stream": ["malformed", serialize([start, plainKey, data, end, eof])],
  "an end block with no stream": ["malformed", serialize([end, eof])],
  "an encrypted stream with no key": [
    "malformed",
    serialize([block(3, "x", NONE, 0, Buffer.alloc(8)), end, eof]),
  ],
  "a short plain key": ["malformed", serialize([block(ID.plainKey, Buffer.alloc(31)), eof])],
  "a short nonce": [
    "malformed",
    serialize([plainKey, block(3, "x", NONE, 0, Buffer.alloc(7)), end, eof]),
  ],
  "a nil extra": ["malformed", serialize([block(ID.plain, "x", null, 0), end, eof])],
  "a bin that is longer than its block": [
    "malformed",
    serialize([start, { id: 5, body: hex("c40500") }, end, eof]),
  ],
  "a skippable block after EOF": ["malformed", serialize([eof, block(-1)])],
  "one stray byte after EOF": ["malformed", Buffer.concat([serialize([eof]), hex("0a")])],
  "a recipient with no key": [
    "malformed",
    serialize([block(ID.ours, "estream/recipient", 1, NONE, NONE), eof]),
  ],
  "an empty checksum": ["checksum", serialize([start, data, block(ID.end, NONE), eof])],
  "an unknown checksum type": ["unsupported", serialize([block(ID.plain, "x", NONE, 3), end, eof])],
  "a seal of a later version": [
    "unsupported",
    serialize([block(ID.ours, "estream/seal-open", 2), eof]),
  ],
  "a name past 64 KiB": [
    "too-large",
    serialize([block(ID.plain, "n".repeat(65537), NONE, 0), end, eof]),
  ],
  "a modulus past 16384 bits": [
    "too-large",
    serialize([block(ID.key, Buffer.alloc(4000), NONE), eof]),
  ],
  "a skippable block past 4 GiB": ["too-large", hex("0201ffcf0000000100000000")],
  "a 4 GiB data block that is not there": [
    "truncated",
    Buffer.concat([serialize([start]), hex("05ceffffffffc6fffffffa00")]),
  ],
};

for (const [name, [code, archive]] of Object.entries(FAULTS)) {
  test(`${name} is ${code}, at a named byte`, async () => {
    const { error } = await tryRead(archive);
    assert.equal(error?.code, code);
    assert.match(error.message, new RegExp(`at byte ${error.offset}\\)`));
  });
}
