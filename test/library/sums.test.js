import assert from "node:assert/strict";
import { test } from "node:test";
import { crc32c } from "@node-rs/crc32";
import { tableCrc32c } from "../../dist/codec/checksums.js";
import { noise } from "../support/data.js";

test("the CRC that stands in for the native one gives the same sums", () => {
  assert.equal(tableCrc32c(Buffer.from("123456789")), 0xe3069283);
  for (const length of [0, 1, 2, 3, 4, 5, 7, 8, 255, 65_537]) {
    const bytes = noise(length + 1, length).subarray(1);
    assert.equal(tableCrc32c(bytes), crc32c(bytes), `${length} bytes`);
  }
});
