// Every call settles, and closes what it was given.
import assert from "node:assert/strict";
import { createReadStream } from "node:fs";
import { PassThrough } from "node:stream";
import { test } from "node:test";
import { inspect, Reader, replaceKeys, Writer } from "estream";
import { collector } from "../support/archives.js";
import { untilIdle } from "../support/clock.js";
import { keys } from "../support/keys.js";
import { until } from "../support/sandbox.js";
import { vector } from "../support/vectors.js";

const clear = { encrypt: false };

const IDLE_INPUTS = {
  "a Node stream": () => {
    const input = new PassThrough();
    return [input, () => input.destroyed];
  },
  "a web stream": () => {
    let cancelled = false;
    return [new ReadableStream({ cancel: () => void (cancelled = true) }), () => cancelled];
  },
  "an iterator": () => {
    let returned = false;
    const iterator = { next: () => new Promise(() => {}), return: () => (returned = true) };
    return [{ [Symbol.asyncIterator]: () => iterator }, () => returned];
  },
};

const DYING_OUTPUTS = [
  () => {
    const output = collector();
    return [output, () => output.destroy(new Error("gone"))];
  },
  () => {
    const output = collector();
    return [output, () => output.destroy()];
  },
  () => {
    let controller;
    const output = new WritableStream({ start: (given) => (controller = given) });
    return [output, () => controller.error(new Error("gone"))];
  },
];

for (const [name, idle] of Object.entries(IDLE_INPUTS)) {
  test(`${name} that is idle is closed by abort, and by an output that dies`, async () => {
    const [input, isClosed] = idle();
    const writer = new Writer(collector());
    const adding = assert.rejects(writer.addStream("x", input, clear), { code: "usage" });
    await untilIdle();
    await Promise.all([writer.abort("enough"), adding, until(isClosed)]);

    const calls = [
      (from, to) => new Writer(to).addStream("x", from, clear),
      (from, to) => replaceKeys(from, to, { to: keys.a }),
    ];
    for (const call of calls) {
      for (const dying of DYING_OUTPUTS) {
        const [[from, fromClosed], [to, die]] = [idle(), dying()];
        const failing = assert.rejects(call(from, to), { code: "io", message: /cannot write/ });
        await untilIdle().then(die);
        await Promise.all([failing, until(fromClosed)]);
      }
    }
  });
}

test("a refused call closes its streams, and hears their errors", async () => {
  const readers = [
    async (input) => new Reader(input, { keys: "junk" }),
    (input) => inspect(input, () => {}, { typo: true }),
    (input) => new Writer(collector()).addStream("x", input, { checksum: "md5" }),
    (input) => new Writer(collector()).addStream("x", input),
    (input) => replaceKeys(input, "no stream", { to: keys.a }),
  ];
  for (const call of readers) {
    for (const path of ["no such file", new URL(import.meta.url)]) {
      const input = createReadStream(path);
      await assert.rejects(call(input), { name: "EstreamError" });
      await until(() => input.closed);
    }
  }
  const writers = [
    (output) => replaceKeys(createReadStream("no such file"), output, { to: "junk" }),
    (output) => replaceKeys(7, output, { to: keys.a }),
    async (output) => new Writer(output, { sign: "junk" }),
  ];
  for (const call of writers) {
    const output = collector();
    await assert.rejects(call(output), { name: "EstreamError" });
    await until(() => output.closed);
  }
});

test("no bytes that a caller gets share their memory", async () => {
  const given = [];
  const keep = (chunk) => void given.push(chunk);
  for (const output of [new PassThrough().on("data", keep), new WritableStream({ write: keep })]) {
    const writer = new Writer(output);
    await writer.addStream("x", "plaintext", clear);
    await writer.close();
  }
  for await (const entry of new Reader(vector("mixed-keys"), { unwrap: keep })) {
    given.push(entry.nameBytes, entry.extra, ...(entry.locked ? [] : [await entry.bytes()]));
  }
  for (const bytes of given) assert.equal(bytes.buffer.byteLength, bytes.length);
});
