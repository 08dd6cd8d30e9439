// keygen refuses flags that it would otherwise have to ignore, and then writes no key.
import assert from "node:assert/strict";
import { test } from "node:test";
import { sandbox } from "../support/sandbox.js";

test("a passphrase without --encrypt does not give an unprotected key", (t) => {
  const box = sandbox(t).write({ pass: "secret" });
  box.says("estream keygen --passphrase-file pass -o key", 2, /--encrypt/);
  assert.deepEqual(box.ls(), ["pass"]);
});

test("a size that the key cannot have is refused", (t) => {
  const box = sandbox(t);
  for (const type of ["ed25519", "x25519", "pq"])
    box.says(`estream keygen --type ${type} --bits 4096 -o key`, 2, /--bits.*RSA/);
  for (const bits of [2049, 16392])
    box.says(`estream keygen --bits ${bits} -o key`, 2, new RegExp(`steps of 8, not ${bits}`));
  assert.deepEqual(box.ls(), []);
});
