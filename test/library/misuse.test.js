import assert from "node:assert/strict";
import { PassThrough } from "node:stream";
import { test } from "node:test";
import { inspect, Reader, replaceKeys, Writer } from "estream";
import { collector } from "../support/archives.js";
import { keys } from "../support/keys.js";
import { vector } from "../support/vectors.js";

const archive = vector("plain");
const READERS = [
  async (input, options) => new Reader(input, options),
  (input, options) => inspect(input, () => {}, options),
  (input, options) => replaceKeys(input, collector(), { to: keys.a, ...options }),
];

test("a misspelt option is an error, not a protection switched off", async () => {
  const calls = [
    ...READERS.map((read) => (options) => read(archive, options)),
    async (options) => new Writer(collector(), options),
    (options) => new Writer(collector()).addStream("x", "", { encrypt: false, ...options }),
  ];
  for (const call of calls)
    await assert.rejects(call({ signers: keys.a }), { code: "usage", message: /"signers"/ });
});

test("an input that decodes text is the caller's mistake, not damage", async () => {
  for (const read of READERS)
    await assert.rejects(read(new PassThrough({ encoding: "utf8" })), { code: "usage" });
});

test("inspect needs its callback", async () => {
  await assert.rejects(inspect(archive), { code: "usage" });
});
