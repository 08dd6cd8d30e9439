import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { planCopy } from "../../dist/store/s3/replace-object.js";

const MiB = 2 ** 20;

test("a copy plan covers every kept byte once, within S3's limits on parts", () => {
  const sizes = fc
    .integer({ min: 0, max: 22 })
    .chain((power) =>
      fc.integer({ min: 0, max: 2 ** 23 }).map((more) => 10 * MiB + more * 2 ** power),
    );
  const heads = fc.integer({ min: 1, max: 2 * MiB });
  const property = fc.property(sizes, heads, heads, fc.boolean(), (size, head, replaced, equal) => {
    const { fillLength, ranges } = planCopy(size, head, replaced, equal);
    const ends = [replaced + fillLength, ...ranges.map(([, end]) => end)];
    assert.deepEqual([...ranges.map(([start]) => start), size], ends);
    const lengths = [head + fillLength, ...ranges.map(([start, end]) => end - start)];
    assert.ok(
      lengths.length <= 10_000 && lengths.every((length) => length > 0 && length <= 5120 * MiB),
    );
    assert.ok(
      lengths
        .slice(0, -1)
        .every((length) => (equal ? length === lengths[0] : true) && length >= 5 * MiB),
    );
    if (equal) assert.ok(lengths.at(-1) <= lengths[0]);
    else assert.equal(lengths[0], 5 * MiB);
  });
  fc.assert(property, { seed: 1, numRuns: 300 });
});
