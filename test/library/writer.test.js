import assert from "node:assert/strict";
import { PassThrough } from "node:stream";
import { test } from "node:test";
import { Writer } from "estream";
import { build, collector, texts, tryRead } from "../support/archives.js";
import { noise } from "../support/data.js";
import { keys, newSigningKey, publicPem } from "../support/keys.js";
import { vector } from "../support/vectors.js";

const usage = { name: "EstreamError", code: "usage" };

test("the bare format is the Go writer's, byte for byte", async () => {
  const { streams } = await tryRead(vector("plain"));
  const fill = async (writer) => {
    for (const { name, content } of streams)
      await writer.addStream(name, content, { encrypt: false });
  };
  assert.deepEqual(await build(fill, { seal: false }), vector("plain"));
});

test("a refused call leaves the writer usable", async () => {
  const archive = await build(async (writer) => {
    await assert.rejects(writer.addStream("early", "x"), { ...usage, message: /needs a key/ });
    await assert.rejects(writer.addKey([]), usage);
    await assert.rejects(writer.addKey("no key"), { code: "bad-key" });
    await writer.addKey(publicPem(keys.a));
    await assert.rejects(writer.addStream("n".repeat(65537), ""), { code: "too-large" });
    await assert.rejects(writer.addStream("x", "", { extra: Buffer.alloc(16 << 20) }), {
      code: "too-large",
    });
    await assert.rejects(writer.addStream("x", "", { checksum: "md5" }), usage);
    await assert.rejects(writer.addStream("x", "", { encrypt: false, hideNames: true }), usage);
    await assert.rejects(writer.addStream("x", 7), usage);
    await assert.rejects(writer.addStream(undefined, ""), usage);
    await writer.addStream("kept", "yes");
  });
  assert.deepEqual(await texts(archive, { keys: keys.a }), { kept: "yes" });
});

test("one stream at a time, and none after close", async () => {
  const writer = new Writer(collector());
  await writer.addPlainKey();
  const slow = new PassThrough();
  const first = writer.addStream("first", slow);
  for (const call of [writer.addStream("second", ""), writer.addPlainKey(), writer.close()]) {
    await assert.rejects(call, { ...usage, message: /still being written/ });
  }
  slow.end();
  await first;
  await writer.close();
  for (const call of [writer.addStream("late", ""), writer.addKey(keys.a), writer.close()]) {
    await assert.rejects(call, { ...usage, message: /closed/ });
  }
});

test("impossible options fail at once", () => {
  assert.throws(() => new Writer("out.estream"), usage);
  assert.throws(() => new Writer(collector(), { seal: false, sign: newSigningKey() }), usage);
});

test("after a source fails, the archive can be aborted but not closed", async () => {
  const output = collector();
  const writer = new Writer(output);
  await writer.addPlainKey();
  await writer.addStream("whole", "fine");
  function* failing() {
    yield noise(100_000);
    throw new Error("disk went away");
  }
  const error = await writer.addStream("broken", failing()).catch((thrown) => thrown);
  assert.equal(error.code, "io");
  await assert.rejects(writer.close(), usage);
  await writer.abort(error);
  const result = await tryRead(output.bytes());
  assert.deepEqual(
    [result.code, result.streams.map(({ name }) => name)],
    ["writer-error", ["whole"]],
  );
  assert.match(result.error.message, /disk went away/);
});

test("abort ends a stream that is still waiting for data", async () => {
  const output = collector();
  const writer = new Writer(output);
  const stuck = assert.rejects(writer.addStream("x", new PassThrough(), { encrypt: false }));
  await writer.abort("gave up");
  await stuck;
  assert.equal((await tryRead(output.bytes())).code, "writer-error");
});

test("the output is ended unless asked otherwise", async () => {
  for (const end of [undefined, false]) {
    const output = collector();
    await new Writer(output, { end }).close();
    assert.equal(output.writableEnded, end === undefined);
  }
});
