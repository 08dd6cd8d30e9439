// The large-file fast path, against the general one, which an archive in memory or a stream gets.
import assert from "node:assert/strict";
import fs from "node:fs";
import { test } from "node:test";
import { pack, unpack, verify } from "estream";
import fc from "fast-check";
import xxhash from "xxhash-addon";
import { nativeKernel } from "../../dist/kernel.js";
import { SharedXxh64 } from "../../dist/codec/checksums.js";
import { blocksOf, collector } from "../support/archives.js";
import { flipBit, noise, randomChunks } from "../support/data.js";
import { block, ID, isStart, parse, serialize } from "../support/forge.js";
import { keys } from "../support/keys.js";
import { resize } from "../support/portable.js";
import { sandbox } from "../support/sandbox.js";
import { sio, unwrap } from "../support/sio.js";
import { sampled } from "../support/sweep.js";

const kernel = nativeKernel();
const skip = !kernel && "the native kernel is not built, or is switched off";
const MiB = 1 << 20;
const content = noise(11 * MiB + 1);
const reading = { keys: keys.a };

/** Only the fast path sums with the kernel. */
async function takesFastPath(t, job) {
  const { mock } = t.mock.method(kernel, "xxh64");
  await job();
  mock.restore();
  return mock.callCount() > 0;
}

/** Where the data and end blocks start. */
const layout = async (bytes) =>
  (await blocksOf(bytes))
    .filter(({ id }) => id === ID.data || id === ID.end)
    .map(({ offset }) => offset);

async function packed(t, files, options) {
  const box = sandbox(t).write(files);
  const packing = { directory: box.path("."), recipients: keys.a, ...options };
  const packTo = (output) => pack(Object.keys(files), output, packing);
  const fast = await takesFastPath(t, () => packTo(box.path("t")));
  return { box, fast, packTo, archive: box.bytes("t") };
}

test("the kernel's XXH64 is xxhash-addon's, however the input is cut", { skip }, () => {
  const sumOf = (chunks) => {
    let sum = new SharedXxh64();
    for (const chunk of chunks) (sum = new SharedXxh64(Buffer.from(sum.state))).update(chunk);
    return sum.digest();
  };
  const agree = (lengths) => {
    const chunks = lengths.map((length, seed) => noise(length + 1, seed).subarray(1));
    assert.deepEqual(sumOf(chunks), xxhash.XXHash64.hash(Buffer.concat(chunks)));
  };
  for (let length = 0; length < 200; length++) agree([length]);
  fc.assert(fc.property(fc.array(fc.nat(70)), agree), { seed: 1, numRuns: 300 });
  assert.deepEqual(sumOf(randomChunks(content, 1)), xxhash.XXHash64.hash(content));
  for (const state of [Buffer.alloc(71), new Uint32Array(72), undefined])
    assert.throws(() => kernel.xxh64(state, content), RangeError);
});

test("both paths write the same blocks, and read each other's", { skip }, async (t) => {
  const sizes = [8 * MiB, 8 * MiB + 1, 5, 10 * MiB - 1, 10 * MiB, 9 * MiB + 16384];
  const files = Object.fromEntries(sizes.map((size, n) => [n, content.subarray(n, n + size)]));
  const { box, fast, packTo, archive } = await packed(t, files);
  assert.ok(fast);
  const general = collector();
  assert.ok(!(await takesFastPath(t, () => packTo(general))));
  assert.deepEqual(await layout(archive), await layout(general.bytes()));

  const blocks = parse(archive);
  const secret = unwrap(
    blocks.find(({ id }) => id === ID.key),
    keys.a,
  );
  for (const { fields } of blocks.filter(isStart)) {
    const rest = blocks.slice(blocks.findIndex((found) => found.fields === fields) + 1);
    const data = rest.slice(
      0,
      rest.findIndex(({ id }) => id === ID.end),
    );
    const stored = Buffer.concat(data.map((found) => found.fields[0]));
    assert.ok(stored.equals(sio(secret, fields[3], files[fields[0]])));
  }

  const quiet = { ...reading, onWarning: assert.fail };
  box.write({ general: general.bytes() });
  for (const name of ["t", "general"]) {
    const [path, out] = [box.path(name), box.path(`${name}.out`)];
    assert.deepEqual(await verify(path, quiet), await verify(box.bytes(name), quiet));
    assert.ok(await takesFastPath(t, () => verify(path, quiet)));
    assert.ok(await takesFastPath(t, () => unpack(path, out, quiet)));
    for (const [file, bytes] of Object.entries(files))
      assert.ok(box.bytes(`${name}.out/${file}`).equals(bytes));
  }
  await unpack(box.path("t"), box.path("one"), { ...quiet, patterns: "4" });
  assert.ok(box.bytes("one/4").equals(files[4]));
});

test("every kind of stream comes back whole", { skip }, async (t) => {
  const kinds = [
    [{ checksum: "none" }, false],
    [{ checksum: "xxh3" }, false],
    [{ sign: keys.b }, false],
    [{ recipients: undefined, encrypt: false }, false],
    [{ compress: true }, false],
    [{ seal: false }, true],
    [{ hideNames: true }, true],
  ];
  for (const [options, sumsWithKernel] of kinds) {
    const { box, fast, archive } = await packed(t, { file: content }, options);
    assert.equal(fast, sumsWithKernel);
    assert.deepEqual(await verify(box.path("t"), reading), await verify(archive, reading));
    await unpack(box.path("t"), box.path("out"), reading);
    assert.ok(box.bytes("out/file").equals(content));
  }
});

test("damage gives the same error on both paths, and leaves no file", { skip }, async (t) => {
  const { box, archive } = await packed(t, { file: content });
  const offsets = await layout(archive);
  const failureOf = (job) =>
    job.then(assert.fail, ({ code, offset, message }) => ({
      code,
      offset,
      message: message.replace(`${box.path("bad")}: `, ""),
    }));
  const compare = async (bytes, job) => {
    fs.writeFileSync(box.path("bad"), bytes);
    assert.deepEqual(await failureOf(job(box.path("bad"))), await failureOf(job(bytes)));
    assert.ok(!fs.existsSync(box.path("out/file")));
  };
  const jobs = [(from) => verify(from, reading), (from) => unpack(from, box.path("out"), reading)];
  let turn = 0;
  const check = (bytes) => compare(bytes, jobs[turn++ % 2]);

  for (const number of [0, 1, 5, 8, 10, 11, 12]) {
    for (const shift of sampled([-1, 0, 3, 6, 9], number))
      await check(flipBit(archive, offsets[number] + shift, number % 3));
  }
  for (const number of [0, 4, 9]) await check(flipBit(archive, offsets[number] + 500_000));
  for (const number of [9, 10, 11]) {
    for (const shift of sampled([-1, 0, 5, 11, 12], number))
      await check(archive.subarray(0, offsets[number] + shift));
  }
  const cut = (from, to) => archive.subarray(offsets[from] ?? 0, offsets[to]);
  await check(Buffer.concat([cut(-1, 3), cut(4, 5), cut(3, 4), cut(5)]));
  await check(Buffer.concat([cut(-1, 4), cut(3)]));
  await check(Buffer.concat([cut(-1, 10), cut(12)]));
  await check(Buffer.concat([cut(-1, 11), cut(12)]));
});

test("blocks of other sizes, or between the data, are read too", { skip }, async (t) => {
  const { box, archive } = await packed(t, { file: content }, { index: false });
  const blocks = parse(archive);
  const at = blocks.findIndex(isStart) + 10;
  const [data] = blocks[at].fields;
  const changes = [
    [block(ID.data, data.subarray(0, 100)), block(ID.data, data.subarray(100))],
    [block(-5, "foreign"), blocks[at]],
    [block(ID.data, data, "a later field")],
  ];
  for (const [number, change] of changes.entries()) {
    box.write({ odd: serialize(blocks.toSpliced(at, 1, ...change)) });
    const job = () => unpack(box.path("odd"), box.path(`${number}`), reading);
    assert.ok(await takesFastPath(t, job));
    assert.ok(box.bytes(`${number}/file`).equals(content));
  }
});

test("progress counts each byte once, and jobs at once keep apart", { skip }, async (t) => {
  const box = sandbox(t);
  const roundTrip = async (name, index) => {
    const bytes = content.subarray(index);
    box.write({ [name]: bytes });
    let last;
    const onProgress = (progress) => (last = progress);
    const [directory, archive] = [box.path("."), box.path(`${name}.es`)];
    await pack(name, archive, { directory, recipients: keys.a, onProgress });
    assert.deepEqual(last, { bytes: bytes.length, totalBytes: bytes.length, name });
    await unpack(archive, box.path(`${name}.out`), { ...reading, onProgress });
    assert.equal(last.bytes, fs.statSync(archive).size);
    assert.ok(box.bytes(`${name}.out/${name}`).equals(bytes));
  };
  await Promise.all(["a", "b", "c", "d"].map(roundTrip));
});

test("a job can be cancelled in the middle of a large file", { skip }, async (t) => {
  const box = sandbox(t);
  box.ok(resize("huge", 2 ** 32));
  const stop = new AbortController();
  const onProgress = ({ bytes }) => bytes > 0 && stop.abort(new Error("enough"));
  const options = { directory: box.path("."), recipients: keys.a, signal: stop.signal, onProgress };
  await assert.rejects(pack("huge", box.path("t"), options), /enough/);
  assert.deepEqual(box.ls(), ["huge"]);
});
