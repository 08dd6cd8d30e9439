import assert from "node:assert/strict";
import { availableParallelism } from "node:os";
import { test } from "node:test";
import { setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";
import { list, pack, unpack } from "estream";
import { cipherWork } from "../../dist/codec/sio.js";
import { isShared, release, shareBuffers, takeBuffer } from "../../dist/io/buffer-pool.js";
import { SLOTS, workers } from "../../dist/threads/pool.js";
import { Task } from "../../dist/threads/task.js";
import { expandWork } from "../../dist/codec/decompress.js";
import { batchesOf } from "../../dist/io/batches.js";
import { controlled, JobControl } from "../../dist/io/job-control.js";
import { sourceOf } from "../../dist/io/source.js";
import { collector } from "../support/archives.js";
import { flipBit, noise, prose } from "../support/data.js";
import { keys } from "../support/keys.js";
import { QUICK } from "../support/limits.js";
import { sandbox, until } from "../support/sandbox.js";
import { sio } from "../support/sio.js";

const skip = availableParallelism() < 2 && "there is no core for a worker";
const [key, nonce] = [noise(32), noise(8, 1)];

/** Resolves once a worker has had the task. */
async function throughWorker(work, request, bytes) {
  workers.grow();
  const input = takeBuffer().subarray(0, bytes.length);
  input.set(bytes);
  const task = Task.of(work, request, input, takeBuffer()).offer();
  assert.ok(task.isPosted);
  await until(() => {
    // An idle worker may have ended just before the task was posted.
    workers.grow();
    return task.isDone() || !task.isPosted;
  });
  return task;
}

const encrypting = { encrypting: true, key, nonce, counter: 1, final: true };

test("a worker encrypts as the format says", { skip }, async () => {
  const content = noise(20_000);
  const task = await throughWorker(cipherWork, encrypting, content);
  assert.ok(task.isDone());
  assert.equal(task.result, 2);
  assert.ok(task.output.subarray(0, 20_032).equals(sio(key, nonce, content)));
});

test("what fails on a worker fails again here, with our own error", { skip }, async () => {
  const task = await throughWorker(expandWork, { type: 1 }, noise(100));
  assert.ok(!task.isDone());
  assert.ok(task.finish());
  assert.throws(() => task.result, { code: "checksum" });
});

test("abandoned tasks do not use up the queue", { skip }, async () => {
  workers.grow();
  const [input, output] = [takeBuffer().subarray(0, 100), takeBuffer()];
  for (let round = 0; round < 2 * SLOTS; round++)
    Task.of(cipherWork, encrypting, input, output).offer();
  await until(() => workers.queue.find("oldest") < 0);
  assert.ok((await throughWorker(cipherWork, encrypting, noise(100))).isDone());
});

test("shared buffers are bounded and apart, and only dropped ones come back", async () => {
  setFlagsFromString("--expose-gc");
  const collect = runInNewContext("gc");
  const takeAll = () => Array.from({ length: 100 }, takeBuffer).filter(isShared);
  const places = (views) => new Set(views.map(({ byteOffset }) => byteOffset));
  shareBuffers();
  const kept = takeAll().map((buffer) => buffer.subarray(0, 1));
  const count = places(kept).size;
  assert.ok(count > 20 && count < 100 && count === kept.length);
  kept.length = 10;
  await until(() => {
    collect();
    const again = takeAll();
    assert.equal(places([...kept, ...again]).size, kept.length + again.length);
    again.forEach(release);
    return again.length >= count - 10;
  });
});

test("labels reach a worker as they are", { skip }, async (t) => {
  const box = sandbox(t);
  for (let index = 0; index < 3000; index++) box.write({ [`d/${index}`]: "" });
  await throughWorker(cipherWork, encrypting, noise(100));
  const meta = { type: "Buffer", data: "x", toJSON: "y" };
  await pack("d", box.path("t"), { directory: box.path("."), recipients: keys.a, meta });
  const seen = [];
  for await (const { labels } of list(box.path("t"))) seen.push({ ...labels });
  assert.deepEqual(seen, Array(3001).fill(meta));
});

test("jobs that share the workers keep their bytes apart, though one fails", async (t) => {
  const box = sandbox(t);
  const text = prose(1 << 20);
  const roundTrip = async (index) => {
    const blocks = Array.from({ length: QUICK ? 4 : 12 }, (_, n) => [
      noise(70_001, [index, n]),
      text,
    ]);
    const content = Buffer.concat(blocks.flat());
    box.write({ [index]: content });
    const [archive, output] = [collector(), collector()];
    const options = { directory: box.path("."), recipients: keys.a, compress: index % 2 === 1 };
    await pack(String(index), archive, options);
    const damaged = flipBit(archive.bytes(), archive.bytes().length >> 1);
    await Promise.all([
      assert.rejects(unpack(damaged, collector(), { keys: keys.a }), { code: "not-authentic" }),
      unpack(archive.bytes(), output, { keys: keys.a }),
    ]);
    assert.ok(output.bytes().equals(content));
  };
  await Promise.all([0, 1, 2, 3].map(roundTrip));
});

test("a read that outlives its cancelled job cannot reach another job's buffer", async () => {
  for (const before of [0, 5]) {
    const control = new JobControl();
    let late;
    const read = (into) => new Promise(() => (late = () => into.fill("A")));
    const source = controlled(sourceOf(Buffer.alloc(before), { read }), control);
    const reading = (async () => {
      for await (const batch of batchesOf(source)) release(batch);
    })();
    await until(() => late);
    control.stop(new Error("cancelled"));
    await assert.rejects(reading, /cancelled/);
    const others = Array.from({ length: 4 }, () => takeBuffer().fill("B"));
    late();
    for (const other of others) assert.ok(!other.includes("A"));
    others.forEach(release);
  }
});
