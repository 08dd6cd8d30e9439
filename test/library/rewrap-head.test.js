import assert from "node:assert/strict";
import { test } from "node:test";
import { rekeyPolicy } from "../../dist/archive/rekey/policy.js";
import { rewrapHead } from "../../dist/archive/rekey/rewrap-head.js";
import { JobControl } from "../../dist/io/job-control.js";
import { storedBytes } from "../../dist/io/source.js";
import { build, texts } from "../support/archives.js";
import { isKey, parse, serialize, span } from "../support/forge.js";
import { readIndex, sizeOf, withIndex } from "../support/forge-index.js";
import { keys } from "../support/keys.js";

const archive = await build(
  async (writer) => {
    for (const name of ["one", "two"]) {
      await writer.addKey(keys.a);
      await writer.addStream(name, name);
    }
  },
  { index: true },
);

const rewrapped = (bytes, maxHead = 1 << 20) =>
  rewrapHead(
    storedBytes(bytes),
    rekeyPolicy({ keys: keys.a, to: keys.b }),
    new JobControl(),
    maxHead,
  );

test("a new head on the old rest opens for the new recipient alone", async () => {
  const { head, replacedLength } = await rewrapped(archive);
  const result = Buffer.concat([head, archive.subarray(replacedLength)]);
  assert.deepEqual(await texts(result, { keys: keys.b }), { one: "one", two: "two" });
  assert.deepEqual(await texts(result, { keys: keys.a }), { one: undefined, two: undefined });
  assert.equal(await rewrapped(archive, replacedLength - 1), undefined);
});

test("an index that leads to a hidden key block is not followed", async () => {
  const blocks = parse(archive);
  const at = blocks.findLastIndex(isKey);
  const twin = blocks.slice(at, span(blocks, "two")[1]);
  const cover = { id: -1, body: serialize(twin).subarray(2) };
  const { spans, items } = readIndex(blocks);
  const aimed = withIndex(blocks.toSpliced(at, 0, cover), {
    items,
    spans: [spans[0] + sizeOf(cover) - cover.body.length, spans[1] + cover.body.length],
  });
  assert.equal(await rewrapped(aimed), undefined);
});
