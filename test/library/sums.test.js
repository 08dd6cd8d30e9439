import assert from "node:assert/strict";
import { test } from "node:test";
import { crc32c } from "@node-rs/crc32";
import { tableCrc32c } from "../../dist/codec/checksums.js";
import { nativeKernel } from "../../dist/kernel.js";
import { noise } from "../support/data.js";

for (const [name, ours] of [
  ["table", tableCrc32c],
  ["kernel", nativeKernel()?.crc32c],
]) {
  test(`the ${name}'s CRC-32C agrees with another implementation`, { skip: !ours }, () => {
    assert.equal(ours(Buffer.from("123456789")), 0xe3069283);
    for (const length of [0, 1, 2, 3, 4, 5, 7, 8, 9, 15, 16, 255, 65_537]) {
      const bytes = noise(length + 1, length).subarray(1);
      assert.equal(ours(bytes), crc32c(bytes), `${length} bytes`);
    }
  });
}
