import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import { fingerprint, inspect } from "estream";
import { tryRead } from "../support/archives.js";
import { inChunks, randomChunks, sha256 } from "../support/data.js";
import { keys } from "../support/keys.js";
import { QUICK } from "../support/limits.js";
import { cases, vectorPath } from "../support/vectors.js";

const keyNames = new Map(Object.entries(keys).map(([name, key]) => [fingerprint(key), name]));

function describeStream({ name, extra, encrypted, compressed, recipients, content }) {
  const key = keyNames.get(recipients[0]);
  const stream = { name, extraHex: extra.toString("hex"), encrypted, compressed };
  return { ...stream, ...(key && { key }), size: content.length, sha256: sha256(content) };
}

for (const { file, expect, streams, message, legacyKey } of cases) {
  const bytes = readFileSync(vectorPath(file));
  const options = { keys: legacyKey ?? Object.values(keys) };
  const code = expect === "legacy" ? "ok" : expect;
  const step = QUICK && bytes.length > 10_000 ? 13 : 1;
  const feeds = {
    whole: () => bytes,
    "in random chunks": () => randomChunks(bytes, file),
    "in other random chunks": () => randomChunks(bytes, `${file}2`),
    [step === 1 ? "a byte at a time" : `${step} bytes at a time`]: () =>
      inChunks(bytes, () => step),
  };
  for (const [how, feed] of Object.entries(feeds)) {
    test(`${file}, ${how}: ${expect}`, async () => {
      const result = await tryRead(feed(), options);
      assert.equal(result.code, code, result.error?.message);
      assert.deepEqual(result.streams.map(describeStream), streams);
      if (message) assert.ok(result.error.message.includes(message));
    });
  }

  test(`${file}: inspect agrees`, async () => {
    const outcome = await inspect(bytes, () => {}, options).catch((error) => error.code);
    assert.equal(outcome ?? "ok", code);
  });
}
