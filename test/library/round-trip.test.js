import assert from "node:assert/strict";
import { PassThrough, Readable } from "node:stream";
import { test } from "node:test";
import { Reader, Writer } from "estream";
import fc from "fast-check";
import { build, texts, tryRead } from "../support/archives.js";
import { untilIdle } from "../support/clock.js";
import { noise, prose, randomChunks } from "../support/data.js";
import {
  block,
  ID,
  isKey,
  isStart,
  NONE,
  parse,
  plainStream,
  serialize,
} from "../support/forge.js";
import { keys, newSigningKey } from "../support/keys.js";
import { sio, unwrap } from "../support/sio.js";
import { runs } from "../support/sweep.js";

const [FRAGMENT, BATCH] = [16384, 1 << 20];
const near = (size) => fc.integer({ min: size - 1, max: size + 1 });
const sizes = fc.oneof(
  { arbitrary: fc.nat(300), weight: 8 },
  { arbitrary: fc.oneof(near(1), near(FRAGMENT), near(2 * FRAGMENT)), weight: 5 },
  { arbitrary: fc.oneof(near(BATCH), near(BATCH + FRAGMENT), near(4 * BATCH)), weight: 1 },
);
const streams = fc.record({
  name: fc.uint8Array({ maxLength: 300 }),
  extra: fc.uint8Array({ maxLength: 300 }),
  size: sizes,
  newKey: fc.constantFrom(undefined, undefined, "plain", "a", "b"),
  encrypt: fc.boolean(),
  compress: fc.boolean(),
  chunked: fc.boolean(),
  checksum: fc.constantFrom("none", "xxh64", "xxh3"),
});
const archiveOptions = fc.constantFrom(
  {},
  { seal: false },
  { hideNames: true },
  { sign: newSigningKey() },
);

test("whatever is written reads back", async () => {
  const roundTrips = async (plans, options, seed) => {
    const contents = plans.map(({ size }, index) => (index % 2 ? noise : prose)(size, seed));
    const archive = await build(async (writer) => {
      await writer.addKey(keys.a);
      for (const [index, plan] of plans.entries()) {
        const { name, newKey, chunked, extra, encrypt, compress, checksum } = plan;
        if (newKey) await (newKey === "plain" ? writer.addPlainKey() : writer.addKey(keys[newKey]));
        await writer.addStream(
          name,
          chunked ? randomChunks(contents[index], seed) : contents[index],
          { extra, encrypt, compress, checksum },
        );
      }
    }, options);
    const result = await tryRead(randomChunks(archive, seed), { keys: [keys.a, keys.b] });
    assert.equal(result.code, "ok");
    assert.equal(result.streams.length, plans.length);
    for (const [index, entry] of result.streams.entries()) {
      const { name, extra, encrypt, compress } = plans[index];
      assert.deepEqual([entry.nameBytes, entry.extra], [Buffer.from(name), Buffer.from(extra)]);
      assert.deepEqual([entry.encrypted, entry.compressed], [encrypt, compress]);
      assert.ok(entry.content.equals(contents[index]));
    }
  };
  await fc.assert(
    fc.asyncProperty(fc.array(streams, { maxLength: 6 }), archiveOptions, fc.nat(), roundTrips),
    {
      seed: 1,
      numRuns: runs(80),
    },
  );
});

test("the ciphertext is sio's, across batches", async () => {
  const content = noise(2 * BATCH + 5);
  const blocks = parse(
    await build(async (writer) => {
      await writer.addKey(keys.a);
      await writer.addStream("x", content);
    }),
  );
  const stored = Buffer.concat(
    blocks.filter(({ id }) => id === ID.data).map(({ fields }) => fields[0]),
  );
  assert.ok(
    stored.equals(sio(unwrap(blocks.find(isKey), keys.a), blocks.find(isStart).fields[3], content)),
  );
});

test("a nonce never repeats, sealed or not", async () => {
  for (const seal of [true, false]) {
    const fill = async (writer) => {
      await writer.addPlainKey();
      for (let index = 0; index < 600; index++) await writer.addStream("same", "");
    };
    const starts = parse(await build(fill, { seal })).filter(isStart);
    assert.equal(new Set(starts.map(({ fields }) => fields[3].toString("hex"))).size, 600);
  }
});

test("a name that is not UTF-8 survives as a string", async () => {
  const nameBytes = Buffer.from("caf\xe9 \xed\xb2\x80 \xef\xbf\xbd \xf0\x9f\x98", "latin1");
  const named = (name) => build((writer) => writer.addStream(name, "", { encrypt: false }));
  const [{ name }] = (await tryRead(await named(nameBytes))).streams;
  assert.deepEqual((await tryRead(await named(name))).streams[0].nameBytes, nameBytes);
});

test("web streams work at both ends", async () => {
  const { readable, writable } = new TransformStream();
  const reading = texts(readable, { keys: keys.a });
  const writer = new Writer(writable);
  await writer.addKey(keys.a);
  await writer.addStream(
    "web",
    Readable.toWeb(Readable.from([Buffer.from("he"), Buffer.from("llo")])),
  );
  await writer.close();
  assert.deepEqual(await reading, { web: "hello" });
});

test("a producer may reuse its buffer, and a consumer may keep every chunk", async () => {
  const content = noise(5 * BATCH);
  function* reusing(bytes) {
    const buffer = Buffer.alloc(70_000);
    for (let at = 0; at < bytes.length; at += buffer.length)
      yield buffer.subarray(0, bytes.copy(buffer, 0, at));
  }
  const archive = await build(async (writer) => {
    await writer.addPlainKey();
    await writer.addStream("x", reusing(content));
  });
  const kept = [];
  for await (const entry of new Reader(reusing(archive))) {
    for await (const chunk of entry) kept.push(chunk);
  }
  assert.ok(Buffer.concat(kept).equals(content));
});

for (const compress of [false, true]) {
  test(`a stalled producer's data comes through${compress ? ", compressed" : ""}`, async () => {
    const pipe = new PassThrough();
    const producer = new PassThrough();
    const writer = new Writer(pipe, { compress });
    await writer.addPlainKey();
    const writing = writer.addStream("slow", producer).then(() => writer.close());
    // The second write pushes the first past the fragment that the cipher has to hold back.
    producer.write(noise(40_000));
    void untilIdle().then(() => producer.write(noise(40_000, 1)));
    let size = 0;
    for await (const entry of new Reader(pipe)) {
      for await (const chunk of entry) {
        size += chunk.length;
        if (size >= 40_000 && !producer.writableEnded) producer.end();
      }
    }
    await writing;
    assert.equal(size, 80_000);
  });
}

test("a stalled consumer stops the producer", async () => {
  const chunk = Buffer.alloc(BATCH);
  let produced = 0;
  function* endless() {
    for (; produced < 400; produced++) yield chunk;
  }
  const pipe = new PassThrough();
  const writer = new Writer(pipe);
  await writer.addPlainKey();
  const writing = writer.addStream("x", endless());
  await untilIdle();
  assert.ok(produced > 0);
  assert.ok(produced < 40, `${produced} MiB were pulled`);
  pipe.destroy();
  await assert.rejects(writing, { code: "io" });
});

test("fields after a data block's bin, and other writers' blocks with our id, are passed over", async () => {
  const [start, data, end] = plainStream("x", "content");
  const large = { id: ID.ours, body: Buffer.alloc(17 << 20) };
  const longer = block(ID.data, data.fields[0], "a later field");
  const archive = serialize([
    block(ID.ours, "theirs", 1),
    start,
    longer,
    large,
    block(ID.data, NONE),
    end,
    block(ID.eof),
  ]);
  assert.deepEqual(await texts(randomChunks(archive, 1)), { x: "content" });
});
