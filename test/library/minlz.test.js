import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import {
  bytes,
  chunk,
  compress,
  crc,
  decompress,
  eof,
  identifier,
  little,
  stored,
  varint,
} from "../support/chunks.js";
import { flipBit, noise, prose } from "../support/data.js";
import { NONE } from "../support/forge.js";
import { LENGTH_EDGES, OFFSET_EDGES, withCopies } from "../support/minlz-shapes.js";
import { runs, sampled } from "../support/sweep.js";

const compressed = (content, ...operations) =>
  chunk(2, crc(content), varint(content.length), ...operations);

test("copies at each offset and length boundary round-trip", async () => {
  for (const offset of OFFSET_EDGES) {
    for (const literals of sampled([0, 1, 3, 4, 5], offset)) {
      const content = withCopies(offset, LENGTH_EDGES, literals);
      assert.ok(
        content.equals(await decompress(await compress(content))),
        `${offset}, ${literals}`,
      );
    }
  }
});

test("random mixes of literals and copies round-trip", async () => {
  const edges = fc.constantFrom(...LENGTH_EDGES);
  const steps = fc.array(
    fc.tuple(fc.oneof(fc.nat(6), edges), fc.constantFrom(...OFFSET_EDGES), edges),
    { maxLength: 25 },
  );
  const roundTrips = async (plan) => {
    const content = Buffer.alloc(
      plan.reduce((sum, [literals, , length]) => sum + literals + length, 0),
    );
    let at = 0;
    for (const [literals, offset, length] of plan) {
      at += noise(literals, at).copy(content, at);
      for (const end = at + length; at < end; at++) content[at] = content[at - offset];
    }
    assert.ok(content.equals(await decompress(await compress(content))));
  };
  await fc.assert(fc.asyncProperty(steps, roundTrips), { seed: 4, numRuns: runs(150) });
});

test("text shrinks, noise costs a few bytes, and nothing costs five", async () => {
  assert.ok((await compress(prose(3 << 20))).length < 0.5 * (3 << 20));
  assert.equal((await compress(noise(3 << 20))).length - (3 << 20), 10 + 3 * 8 + 8);
  assert.deepEqual(await compress(NONE), bytes(0x20, 1, 0, 0, 0));
});

test("a stream's compressed form does not depend on what came before", async () => {
  const first = await compress(prose(50_000));
  await compress(prose(60_000, 1));
  assert.deepEqual(await compress(prose(50_000)), first);
});

test("each operation decodes at the ends of its ranges", async () => {
  const history = noise(2_162_687);
  const copy3 = (offset, code, fused) =>
    little(7 + fused * 8 + code * 32 + (offset - 65536) * 2048, 4);
  // The operation, then its literals, offset and length.
  const operations = [
    [[0x04], "", 1, 1],
    [[0xe4], "", 1, 29],
    [[0xec, 255], "", 1, 285],
    [[0xf4, 255, 255], "", 1, 65565],
    [[0xfc, 0, 0, 1], "", 1, 65566],
    [[0x01, 0], "", 1, 4],
    [[0xf9, 255], "", 1024, 18],
    [[0xbd, 0, 255], "", 3, 273],
    [[0x02, 0, 0], "", 64, 4],
    [[0xf2, 255, 255], "", 65599, 64],
    [[0xf6, 0, 0, 255], "", 64, 319],
    [[0xfa, 1, 0, 255, 255], "", 65, 65599],
    [[0xfe, 0, 0, 0, 0, 1], "", 64, 65600],
    [[0x03, 0, 0], "a", 64, 4],
    [[0xfb, 255, 255], "abcd", 65599, 11],
    [copy3(65536, 0, 0), "", 65536, 4],
    [copy3(2_162_687, 60, 3), "abc", 2_162_687, 64],
    [[...copy3(70_000, 61, 1), 9], "a", 70_000, 73],
    [[...copy3(70_000, 62, 2), 0, 1], "ab", 70_000, 320],
    [[...copy3(70_000, 63, 0), 0, 0, 2], "", 70_000, 131_136],
  ];
  for (const [operation, literals, offset, length] of operations) {
    // A long repeat at the end keeps the block smaller than its content, as it must be.
    const content = Buffer.concat([history, bytes(literals), Buffer.alloc(length + 29)]);
    for (let at = history.length + literals.length; at < content.length; at++)
      content[at] = content[at - offset];
    const body = compressed(
      content,
      0xf8,
      little(history.length - 30, 3),
      history,
      operation,
      literals,
      0xe4,
    );
    assert.ok(
      content.equals(await decompress(identifier(), body, eof(content.length))),
      `${operation}`,
    );
  }
});

const xs = "x".repeat(30);
const xsOperations = bytes(0, "x", 0xe4);

test("every kind of chunk is read, and streams may follow one another", async () => {
  const ownCrc = bytes(varint(30), xsOperations);
  const skippable = [0x40, 0x7f, 0x80, 0xbf, 0xfe].map((type) =>
    chunk(type, noise(type === 0x40 ? 3 << 20 : 0)),
  );
  const first = [
    identifier(0x30),
    stored("a"),
    ...skippable,
    compressed(xs, xsOperations),
    chunk(3, crc(ownCrc), ownCrc),
    eof(61),
  ];
  const result = await decompress(
    eof(0),
    ...first,
    ...skippable,
    identifier(),
    stored("b"),
    chunk(0x20),
  );
  assert.equal(result.toString(), `a${xs}${xs}b`);
});

const around = (...chunks) => [identifier(0), ...chunks, chunk(0x20)];
const FAULTS = {
  "nothing at all": ["truncated", []],
  "no EOF chunk": ["truncated", [identifier(), stored("a")]],
  "a second identifier before the EOF chunk": ["truncated", around(identifier())],
  "half a chunk after the EOF chunk": ["truncated", [eof(0), bytes(0xfe, 9, 0, 0, 0)]],
  "a wrong size in the EOF chunk": ["malformed", [identifier(), stored("a"), eof(2)]],
  "no identifier": ["malformed", [stored("a"), eof(1)]],
  "data after the EOF chunk": ["malformed", [...around(), stored("a")]],
  "a block size indicator past 13": ["malformed", [identifier(14), eof(0)]],
  "a reserved identifier bit": ["malformed", [identifier(0x40), eof(0)]],
  "a stored block past the stream's block size": ["malformed", around(stored(noise(1025)))],
  "a block that claims a terabyte": ["malformed", around(chunk(2, crc(""), varint(2 ** 40), 0))],
  "an empty compressed block": ["malformed", around(compressed(""))],
  "a block larger than its content": ["malformed", around(compressed("x", 0, "x"))],
  "a repeat at the very start": ["malformed", around(compressed("xxxx", 0x1c))],
  "an offset before the block": ["malformed", around(compressed(xs, 0, "x", 0x7d, 0, 11))],
  "a copy past the block": ["malformed", around(compressed("xxxxx", xsOperations))],
  "a block that stops short": ["malformed", around(compressed(`${xs}x`, xsOperations))],
  "an operation that is cut off": [
    "malformed",
    around(compressed(`${xs}xxxx`, xsOperations, 0x01)),
  ],
  "a wrong CRC on a stored block": ["checksum", around(chunk(1, crc("a"), "b"))],
  "a wrong CRC on a compressed block": [
    "checksum",
    around(compressed("y".repeat(30), xsOperations)),
  ],
  "a wrong CRC of compressed bytes": ["checksum", around(chunk(3, crc(xs), 30, xsOperations))],
  "a Snappy chunk": ["unsupported", around(chunk(0, "data"))],
  "a reserved chunk": ["unsupported", around(chunk(4, "data"))],
  "a user's unskippable chunk": ["unsupported", around(chunk(0xc0))],
};

for (const [name, [code, chunks]] of Object.entries(FAULTS)) {
  test(`${name} is ${code}`, async () => assert.equal(await decompress(...chunks), code));
}

for (const codec of ["compress", "zstd"]) {
  test(`${codec}: a mutated stream ends in a coded error or the right bytes`, async () => {
    const content = Buffer.concat([prose(3000), withCopies(65, [4, 19, 300], 2)]);
    const stream = await compress(content, { [codec]: true });
    const survives = async (flips, cut) => {
      const flipped = flips.reduce((mutated, [at, bit]) => flipBit(mutated, at, bit), stream);
      const result = await decompress(flipped.subarray(0, cut ?? undefined));
      if (typeof result === "string")
        assert.match(result, /^(malformed|checksum|truncated|unsupported)$/);
      else assert.ok(result.equals(content));
    };
    const places = fc.nat(stream.length - 1);
    const property = fc.asyncProperty(
      fc.array(fc.tuple(places, fc.nat(7)), { maxLength: 3 }),
      fc.option(places, { freq: 2 }),
      survives,
    );
    await fc.assert(property, { seed: 5, numRuns: runs(2000) });
  });
}
