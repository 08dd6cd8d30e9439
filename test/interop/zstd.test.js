// Our frames against the zstd program's.
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { test } from "node:test";
import { compress, decompress, eof, framesOf, identifier, zstdChunk } from "../support/chunks.js";
import { prose } from "../support/data.js";

const zstd = (input, ...flags) => execFileSync("zstd", flags, { input, maxBuffer: 1 << 24 });
const text = prose(2_500_000);

test("zstd reads our frames with 1 MiB of memory", async () => {
  for (const level of [1, 3, 12]) {
    const frames = framesOf(await compress(text, { zstd: true, level }));
    assert.ok(text.equals(zstd(Buffer.concat(frames), "-d", "--memory=1MiB")));
  }
});

test("we read zstd's frames if they state their size", async () => {
  const block = text.subarray(0, 1 << 20);
  const read = (...flags) =>
    decompress(identifier(), zstdChunk(block, zstd(block, ...flags)), eof(block.length));
  for (const flag of ["-1", "-12", "--no-check", "--long=27", "--fast=5"])
    assert.ok(block.equals(await read(flag, `--stream-size=${block.length}`)), flag);
  assert.equal(await read("--long=27"), "malformed");
});
