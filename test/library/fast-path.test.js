// Each short cut for small files, against the ordinary way to do the same.
import assert from "node:assert/strict";
import fs from "node:fs";
import { test } from "node:test";
import { decodeMulti, encode } from "@msgpack/msgpack";
import { pack, unpack } from "estream";
import fc from "fast-check";
import { Builder } from "../../dist/archive/write/builder.js";
import { KeyStore } from "../../dist/archive/stored-key.js";
import { SmallStreamEncoder } from "../../dist/archive/write/stream-encoder.js";
import { Output } from "../../dist/io/output.js";
import { BUFFER_SIZE } from "../../dist/io/buffer-pool.js";
import { sourceOf } from "../../dist/io/source.js";
import { Packer } from "../../dist/jobs/pack/packer.js";
import { decodeMetadata, encodeMetadata } from "../../dist/format/metadata.js";
import { safePlace, safeSteps } from "../../dist/tree/write/safe-name.js";
import { blocksOf, texts } from "../support/archives.js";
import { filler, flipBit, noise, prose, sha256 } from "../support/data.js";
import { bareArchive, ID, parse } from "../support/forge.js";
import { keys, newSigningKey } from "../support/keys.js";
import { sandbox, until } from "../support/sandbox.js";
import { runs } from "../support/sweep.js";

const key = await new KeyStore().newKey([]);
const signingKey = newSigningKey();

async function archiveOf(sealing, fill) {
  const chunks = [];
  const sink = { write: (batch) => void chunks.push(Buffer.concat(batch)) };
  const builder = new Builder(new Output(sink), sealing);
  builder.useKey(key);
  await fill(builder);
  await builder.finish();
  return Buffer.concat(chunks);
}

/** A digest of all but where one data block ends and the next begins, which means nothing. */
async function unframed(archive) {
  const parts = (await blocksOf(archive)).map(({ raw }) =>
    raw[0] === ID.data ? [...decodeMulti(raw)][2] : raw,
  );
  return sha256(Buffer.concat(parts));
}

test("a run of streams has the bytes that the builder gives them one by one", async () => {
  const stream = fc.record({
    name: fc.uint8Array({ maxLength: 300, size: "max" }),
    extra: fc.uint8Array({ maxLength: 300, size: "max" }),
    size: fc.oneof(fc.nat(300), fc.constantFrom(16_383, 16_384, 16_385, 65_472, 65_536, 100_000)),
    fill: fc.constantFrom(noise, prose),
    secrecy: fc.constantFrom("clear", "encrypted", "hidden"),
    compress: fc.constantFrom(false, { name: "minlz" }, { name: "zstd", level: 3 }),
  });
  const sealings = fc.constantFrom({ seal: false }, { seal: true }, { seal: true, signingKey });
  const agree = async (streams, sealing, checksumType, first) => {
    const plans = streams.map(({ name, extra, size, fill, secrecy, compress }) => ({
      name: Buffer.from(name),
      extra: Buffer.from(extra),
      content: fill(size),
      encrypt: secrecy !== "clear",
      hideName: secrecy === "hidden",
      compress,
      checksumType,
    }));
    const ordinary = await archiveOf(sealing, async (builder) => {
      for (const [index, plan] of plans.entries()) {
        builder.skipTo(first + index);
        await builder.addStream(plan, sourceOf(plan.content));
      }
    });
    const short = await archiveOf(sealing, (builder) => {
      const [blocks, items] = [Buffer.alloc(BUFFER_SIZE), Buffer.alloc(BUFFER_SIZE)];
      const run = new SmallStreamEncoder(builder.encoderSettings(key), blocks, items);
      const spans = plans.map((plan, index) => {
        const start = run.end;
        assert.ok(run.add(plan, plan.content, first + index));
        return run.end - start;
      });
      const taken = [blocks.subarray(0, run.end), items.subarray(0, run.itemsEnd)];
      return builder.putEncoded(first, plans.length, ...taken, spans);
    });
    assert.equal(await unframed(short), await unframed(ordinary));
  };
  await fc.assert(
    fc.asyncProperty(fc.array(stream, { maxLength: 8 }), sealings, fc.nat(2), fc.nat(), agree),
    { seed: 1, numRuns: runs(150) },
  );
});

test("the builder refuses a run whose numbers it has used", async () => {
  const none = Buffer.alloc(0);
  const overlapping = archiveOf({ seal: true }, async (builder) => {
    await builder.putEncoded(0, 5, none, none);
    await builder.putEncoded(4, 1, none, none);
  });
  await assert.rejects(overlapping, /a nonce would be used twice/);
});

test("nonces ascend where groups are broken by large files, links, keys and the output", async (t) => {
  const box = sandbox(t);
  const files = {};
  for (let index = 100; index < 600; index++) {
    const size = index % 97 === 0 ? 900_000 : index % 11 === 0 ? 200_000 : index;
    files[`d/${index}`] = String(filler(size, index));
  }
  box.write({ ...files, "d/300.out": "" }).ok("ln -s 100 d/200.link");
  const warnings = [];
  await pack("d", box.path("d/300.out"), {
    directory: box.path("."),
    recipients: keys.a,
    recipientFor: { "d/2?5": keys.b },
    clear: "d/4?[0-4]",
    hideNames: true,
    onWarning: (text) => warnings.push(text),
  });
  assert.match(warnings.join(), /it is the output/);
  const archive = box.bytes("d/300.out");
  assert.deepEqual(await texts(archive, { keys: [keys.a, keys.b] }), {
    ...files,
    "d/": "",
    "d/200.link": "100",
  });
  const numbers = parse(archive)
    .filter(({ id }) => id === ID.encrypted)
    .map(({ fields }) => Buffer.from(fields[3]).readUIntLE(0, 5));
  assert.equal(numbers.length, 452);
  assert.ok(numbers.every((number, index) => index === 0 || number > numbers[index - 1]));
});

test("a file that is opened late fails as one that is opened at once", async (t) => {
  const box = sandbox(t);
  box.write({ "d/a": prose(60_000), "d/b": noise(40_000), "d/c": "small", "d/e/f": "" });
  box.ok("ln -s a d/link");
  const outcome = (archive, options) =>
    unpack(archive, box.path("out"), { keys: keys.a, ...options }).then(
      () => fs.rmSync(box.path("out"), { recursive: true }),
      ({ code, message }) => ({ code, message, left: box.ls() }),
    );
  const codes = new Set();
  for (const options of [{}, { checksum: "none" }, { compress: true }]) {
    await pack("d", box.path("t"), { directory: box.path("."), recipients: keys.a, ...options });
    const archive = box.bytes("t");
    const place = fc.oneof(
      fc.nat(archive.length - 1),
      fc.nat(600).map((n) => archive.length - 1 - n),
    );
    for (const places of fc.sample(fc.uniqueArray(place, { minLength: 1, maxLength: 2 }), {
      seed: 2,
      numRuns: runs(60),
    })) {
      const damaged = places.reduce((bytes, at) => flipBit(bytes, at), archive);
      // A size limit sends every stream down the general path.
      const expected = await outcome(damaged, { maxSize: 1e9 });
      assert.deepEqual(await outcome(damaged), expected, `at ${places}`);
      codes.add(expected?.code);
    }
  }
  assert.ok(codes.has("checksum") && codes.has("not-authentic"));
});

test("the first stream that cannot be unpacked is the one reported", async (t) => {
  const box = sandbox(t);
  const ending = (...names) => bareArchive(...[...names, "../x"].map((name) => [name, "x"]));
  await assert.rejects(unpack(ending("a", "a"), box.path("out")), { code: "exists" });
  await assert.rejects(unpack(ending("n".repeat(300)), box.path("out")), { code: "io" });
});

test("a cancelled unpack creates none of the files that it had queued", async (t) => {
  const box = sandbox(t);
  const controller = new AbortController();
  async function* input() {
    yield bareArchive(["a", "x"], ["b", "x"], ["c", noise(1000)]).subarray(0, -500);
    await until(() => box.ls().includes("out"));
    t.mock.method(fs, "openSync");
    controller.abort();
  }
  const { signal } = controller;
  await assert.rejects(unpack(input(), box.path("out"), { signal }), { name: "AbortError" });
  assert.deepEqual(
    fs.openSync.mock.calls.filter((call) => call.arguments[1] === "wx"),
    [],
  );
});

test("usual metadata has MessagePack's bytes, and reads back", () => {
  const edges = [0, -1, 2 ** 32 - 1, 2 ** 32, 2 ** 53 - 1, 1.7e15];
  const metadata = fc.record({
    type: fc.constantFrom("file", "directory", "symlink"),
    mode: fc.oneof(fc.constant(0o644), fc.nat(0o1777)),
    mtime: fc.oneof(fc.constantFrom(...edges), fc.maxSafeInteger()),
  });
  const agree = ({ type, mode, mtime }) => {
    const extra = encodeMetadata({ type, mode, mtime });
    assert.deepEqual(extra, Buffer.from(encode({ "estream/file": 1, type, mode, mtime })));
    assert.deepEqual(decodeMetadata(extra), { type, mode, mtime, labels: undefined });
  };
  fc.assert(fc.property(metadata, agree), { seed: 3, numRuns: 1000 });
});

test("metadata reads the same with a key that only the general decoder can pass over", () => {
  const number = fc.oneof(fc.nat(1200), fc.maxSafeInteger(), fc.constantFrom(1.5, "1", null));
  const fields = { mode: number, mtime: number, nanos: number, size: number };
  const read = (map) => {
    try {
      return decodeMetadata(Buffer.from(encode({ "estream/file": 1, type: "file", ...map })));
    } catch (error) {
      return error.message;
    }
  };
  const agree = (map) => assert.deepEqual(read(map), read({ ...map, unknown: 0 }));
  fc.assert(fc.property(fc.record(fields, { requiredKeys: [] }), agree), { seed: 4, numRuns: 500 });
});

test("a name's place is what its checked steps give", () => {
  const attempt = (find) => {
    try {
      return find();
    } catch (error) {
      return error.message;
    }
  };
  const names = fc.string({ unit: fc.constantFrom("a", "/", ".", "..", "\0", "\n", "\\", "C:") });
  const agree = (name) =>
    assert.equal(
      attempt(() => safePlace(name, 0)),
      attempt(() => safeSteps(name).join("/")),
    );
  fc.assert(fc.property(names, agree), { seed: 4, numRuns: 5000 });
});

test("an extra that is copied from a template has the bytes that MessagePack writes", () => {
  const optional = (values) => fc.option(values, { nil: undefined });
  const wide = fc.oneof(fc.nat(300), fc.nat(70_000), fc.nat(), fc.maxSafeNat());
  const metadata = fc.record({
    type: fc.constantFrom("file", "directory", "symlink"),
    mode: optional(fc.nat(0o1777)),
    mtime: optional(fc.oneof(fc.maxSafeInteger(), fc.maxSafeNat(), fc.nat())),
    nanos: optional(fc.integer({ min: 1, max: 999 })),
    size: optional(wide),
    codec: optional(fc.constantFrom("minlz", "zstd")),
  });
  const agrees = (fields) =>
    encodeMetadata(fields).equals(
      encode({ "estream/file": 1, ...fields }, { ignoreUndefined: true }),
    );
  fc.assert(fc.property(metadata, agrees), { seed: 1, numRuns: 500 });
});

test("tasks know the output by its unsigned inode, although Node's bigint stats are signed", () => {
  const ids = [7n, -(2n ** 62n)].map((ino) => ({ dev: 1n, ino }));
  const packer = new Packer([], undefined, undefined, undefined, { ids });
  assert.deepEqual(packer.outputInodes, [7, 3 * 2 ** 62]);
});
