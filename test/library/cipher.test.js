import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { nativeCipher, portableCipher } from "../../dist/codec/cipher.js";
import { flipBit, noise } from "../support/data.js";

const native = nativeCipher();
const skip = native ? false : "the native kernel is not built, or is switched off";
const [key, nonce] = [noise(32), noise(8, 1)];

test("the kernel and the portable cipher agree, on good and on damaged batches", { skip }, () => {
  const agree = (whole, rest, counter, damageAt) => {
    const input = noise(whole * 16384 + (rest ?? 16384), counter);
    const fragments = Math.max(1, Math.ceil(input.length / 16384));
    const everyWay = (batch, size) => {
      const ways = [portableCipher.run, native.run];
      const results = [];
      for (const run of ways) {
        const output = Buffer.alloc(size);
        results.push({
          done: run({ key, nonce, counter, final: rest !== null, ...batch, output }),
          output,
        });
      }
      for (const result of results) assert.deepEqual(result, results[0]);
      return results[0];
    };
    const { output: encrypted } = everyWay(
      { encrypting: true, input },
      input.length + fragments * 16,
    );
    assert.deepEqual(everyWay({ encrypting: false, input: encrypted }, input.length), {
      done: fragments,
      output: input,
    });

    const at = damageAt % encrypted.length;
    const good = Math.floor(at / 16400);
    const expected = {
      done: good,
      output: Buffer.concat([input.subarray(0, good * 16384)], input.length),
    };
    assert.deepEqual(
      everyWay({ encrypting: false, input: flipBit(encrypted, at) }, input.length),
      expected,
    );
    const cut = encrypted.subarray(0, good * 16400 + 1 + (at % 15));
    assert.deepEqual(
      everyWay({ encrypting: false, input: cut, final: true }, input.length),
      expected,
    );
  };
  const counters = fc.integer({ min: 1, max: 2 ** 32 - 6 });
  fc.assert(fc.property(fc.nat(4), fc.option(fc.nat(16384)), counters, fc.nat(), agree), {
    seed: 3,
    numRuns: 150,
  });
});

test("the kernel checks every argument", { skip }, () => {
  const memory = Buffer.alloc(40_000);
  const good = {
    encrypting: true,
    key,
    nonce,
    counter: 1,
    final: true,
    input: noise(16385),
    output: Buffer.alloc(16417),
  };
  assert.equal(native.run(good), 2);
  const faults = [
    { key: noise(31) },
    { key: "k".repeat(32) },
    { nonce: noise(12) },
    { counter: 0 },
    { counter: 1.5 },
    { counter: NaN },
    { counter: 2 ** 32 - 1 },
    { final: false },
    { input: new Uint32Array(4) },
    { output: Buffer.alloc(16416) },
    { output: undefined },
    { encrypting: false, output: Buffer.alloc(16368) },
    { input: memory.subarray(0, 100), output: memory.subarray(99) },
  ];
  for (const fault of faults) {
    assert.throws(() => native.run({ ...good, ...fault }), RangeError);
  }
});
