// Damage costs only the streams that it touches, and never gives wrong content.
import assert from "node:assert/strict";
import childProcess from "node:child_process";
import { EventEmitter } from "node:events";
import fs from "node:fs";
import { tmpdir } from "node:os";
import { test } from "node:test";
import { pack, unpack } from "estream";
import fc from "fast-check";
import { blocksOf, build, collector } from "../support/archives.js";
import { flipBit, noise, prose, randomChunks, sha256 } from "../support/data.js";
import { bareArchive, isKey, parse, serialize } from "../support/forge.js";
import { keys, newSigningKey } from "../support/keys.js";
import { runs, sampled, sampledRange } from "../support/sweep.js";

// An unpack of many files starts `sync` to flush them. These tests unpack a thousand times and do
// not depend on flushing, so the program is not started.
const { spawn } = childProcess;
childProcess.spawn = (program, ...rest) => {
  if (!program.endsWith("/sync")) return spawn(program, ...rest);
  const child = new EventEmitter();
  setImmediate(() => child.emit("close", 0));
  return child;
};

const RUNS = Number(process.env.SALVAGE_RUNS ?? runs(100));
const SIZES = [0, 1, 40, 40, 40, 300, 300, 5000, 16384, 40_000];
const clear = { encrypt: false };
// Not a number alone: a flipped bit must not be able to give another stream's name.
const nameOf = (index) => `${String(index).padStart(2, "0")}-${sha256(String(index)).slice(0, 6)}`;

/** Its names are those of the outer archives, and its contents are not. */
function innerArchive(count, options) {
  return build(async (writer) => {
    for (let index = 0; index < count; index++) {
      if (index % 10 === 3) await writer.addKey(keys.a);
      const content = noise(index % 50 === 49 ? 300_000 : 200, `inner ${index}`);
      await writer.addStream(nameOf(index), content, { encrypt: index % 10 > 6 });
    }
  }, options);
}

/** An archive, with each stream's content and the ranges of bytes that it depends on. */
async function sample(options, prepare = () => ({}), count = 30) {
  const contents = [];
  const archive = await build(async (writer) => {
    await writer.addKey([keys.a, keys.c]);
    for (let index = 0; index < count; index++) {
      const size = SIZES[(index * 7) % SIZES.length];
      const { content = (index % 2 ? noise : prose)(size, index), ...how } = await prepare(
        index,
        writer,
      );
      await writer.addStream(nameOf(index), content, how);
      contents.push(content);
    }
  }, options);
  const streams = [];
  let key, stream;
  for (const { type, offset, raw, fields } of await blocksOf(archive)) {
    if (type.endsWith("-key")) key = [offset, offset + raw.length];
    if (type === "stream") {
      stream = {
        name: nameOf(streams.length),
        content: contents[streams.length],
        ranges: [[offset]],
      };
      if (fields.encrypted) stream.ranges.push(key);
      streams.push(stream);
    }
    if (type === "end") stream.ranges[0][1] = offset + raw.length;
  }
  return { archive, streams };
}

const holding = (inner, rest) => (index) =>
  index % 14 === 13 ? { ...clear, content: inner } : rest;
const [small, bare, large] = await Promise.all([
  innerArchive(12),
  innerArchive(12, { seal: false }),
  innerArchive(400),
]);
const SAMPLES = {
  encrypted: await sample(),
  "compressed, hidden and signed": await sample({
    compress: true,
    hideNames: true,
    sign: newSigningKey(),
  }),
  "bare and clear": await sample({ seal: false }, () => clear),
  "several keys": await sample({}, async (index, writer) => {
    if (index % 7 === 6)
      await (index % 3 ? writer.addKey(index % 2 ? keys.a : keys.b) : writer.addPlainKey());
    return { encrypt: index % 4 > 0, compress: index % 3 === 0 };
  }),
  "an archive among encrypted streams": await sample({}, holding(small, {})),
  "a bare archive among clear streams": await sample({ seal: false }, holding(bare, clear)),
  "an archive of several blocks": await sample({}, (index) =>
    index === 13 ? { ...clear, content: large } : clear,
  ),
};

/** Each gives the bytes to put in place of `removed` bytes. */
const DAMAGE = {
  flip: (archive, at, size) => [1, flipBit(archive.subarray(at, at + 1), 0, size % 8)],
  zeros: (archive, at, size) => [size, Buffer.alloc(Math.min(size, archive.length - at))],
  gap: (_archive, _at, size) => [size, Buffer.alloc(0)],
  insertion: (_archive, at, size) => [0, noise(size, at)],
};

async function salvage(input, options) {
  const folder = fs.mkdtempSync(`${tmpdir()}/estream-test-`);
  const warnings = [];
  try {
    const all = {
      keys: [keys.a, keys.b],
      salvage: true,
      onWarning: (text) => warnings.push(text),
      ...options,
    };
    const code = await unpack(input, folder, all).then(
      () => "ok",
      (error) => error.code ?? Promise.reject(error),
    );
    const paths = fs
      .readdirSync(folder, { recursive: true })
      .filter((name) => fs.statSync(`${folder}/${name}`, { throwIfNoEntry: false })?.isFile());
    return {
      code,
      warnings,
      files: new Map(paths.map((name) => [name, fs.readFileSync(`${folder}/${name}`)])),
    };
  } finally {
    fs.rmSync(folder, { recursive: true });
  }
}

/** `hit` has the ranges of bytes that were damaged. */
function assertSound({ files, code, warnings }, streams, hit) {
  const said = `${JSON.stringify(hit)} ${code}\n${warnings.join("\n")}`;
  for (const { name, content, ranges } of streams) {
    const touched = ranges.some(([start, end]) =>
      hit.some(([from, to]) => from < end && to > start),
    );
    if (!touched) assert.ok(files.has(name), `${name} is missing: ${said}`);
    if (files.has(name)) assert.ok(files.get(name).equals(content), `${name} is wrong: ${said}`);
  }
  for (const [name, bytes] of files)
    assert.ok(
      streams.some(({ content }) => content.equals(bytes)),
      `${name} is foreign: ${said}`,
    );
}

for (const [title, { archive, streams }] of Object.entries(SAMPLES)) {
  // Most bytes are content, so aim at the blocks' heads as often.
  const edges = streams.flatMap(({ ranges }) => ranges.flat());
  const nearEdge = fc.tuple(fc.constantFrom(0, ...edges), fc.integer({ min: -20, max: 100 }));
  const place = fc.oneof(
    fc.nat(archive.length - 1),
    nearEdge.map(([edge, off]) => Math.abs(edge + off) % archive.length),
  );
  const size = fc.oneof(
    fc.integer({ min: 1, max: 20 }),
    fc.constantFrom(512, 4096),
    fc.integer({ min: 1, max: 60_000 }),
  );
  const harm = fc.noBias(
    fc.record({ kind: fc.constantFrom(...Object.keys(DAMAGE)), at: place, size }),
  );
  const most = /an? (bare )?archive/.test(title) ? 1 : 3;

  test(`${title}: what the damage missed comes back, and nothing wrong`, async () => {
    const survives = async (harms) => {
      let damaged = archive;
      const hit = [];
      for (const { kind, at, size } of harms.toSorted((one, other) => other.at - one.at)) {
        const [removed, added] = DAMAGE[kind](damaged, at, size);
        if (at + removed > (hit.at(-1)?.[0] ?? Infinity)) continue;
        damaged = Buffer.concat([damaged.subarray(0, at), added, damaged.subarray(at + removed)]);
        hit.push([at, at + removed]);
      }
      const result = await salvage(randomChunks(damaged, harms[0].at));
      // With no seal, a damaged name alone is no damage that shows, and a NUL in it is refused.
      fc.pre(result.code !== "unsafe-path" || !title.includes("bare"));
      assertSound(result, streams, hit);
    };
    const harms = fc.array(harm, { minLength: 1, maxLength: most });
    const numRuns = archive.length > 1 << 20 ? Math.ceil(RUNS / 4) : RUNS;
    await fc.assert(fc.asyncProperty(harms, survives), {
      seed: Number(process.env.SALVAGE_SEED ?? 15),
      numRuns,
      endOnFailure: true,
    });
  });
}

test("a cut inside an inner archive gives none of its streams, even with its header gone", async () => {
  const { archive, streams } = SAMPLES["an archive of several blocks"];
  const [[start, end]] = streams[13].ranges;
  for (const cut of [start + 5000, start + 400_000, start + 1_500_000, end - 20]) {
    for (const zeroed of [0, 512]) {
      const damaged = Buffer.from(archive.subarray(0, cut));
      const { files } = await salvage(damaged.fill(0, start + 35, start + 35 + zeroed));
      assert.deepEqual(
        [...files.keys()].sort(),
        streams.slice(0, 13).map(({ name }) => name),
      );
    }
  }
});

test("each lost stream and each range of bytes is named", async () => {
  const { archive, streams } = SAMPLES.encrypted;
  const [[start, end]] = streams[7].ranges;
  const { code, warnings, files } = await salvage(
    Buffer.from(archive).fill(0, start + 100, start + 612),
  );
  assert.deepEqual([code, files.size], ["not-authentic", 29]);
  assert.match(warnings[0], new RegExp(`^lost "${streams[7].name}"`));
  assert.deepEqual(warnings.slice(1), [
    `passed over bytes ${start} to ${end}`,
    "salvaged 29 streams, whose names no seal vouches for",
  ]);
});

test("a stream gets only whole contents", async () => {
  const { archive, streams } = SAMPLES.encrypted;
  const output = collector();
  const damaged = flipBit(archive, streams[7].ranges[0][1] - 100);
  await assert.rejects(unpack(damaged, output, { keys: keys.a, salvage: true }), {
    code: "checksum",
  });
  assert.ok(
    output.bytes().equals(Buffer.concat(streams.toSpliced(7, 1).map(({ content }) => content))),
  );
});

test("a name that damage turns into another does not take that file's place", async () => {
  const archive = await build(async (writer) => {
    for (const name of ["f0", "f1", "f2", "f3", "f4"])
      await writer.addStream(name, `is ${name}`, clear);
  });
  for (const [from, to] of [
    ["f1", "f3"],
    ["f3", "f1"],
    ["f1", ".."],
  ]) {
    const damaged = Buffer.from(archive);
    damaged.write(to, archive.indexOf(from));
    const { files, code } = await salvage(damaged);
    assert.equal(code, "not-authentic");
    for (const name of ["f0", "f1", "f2", "f3", "f4"])
      assert.equal(files.get(name)?.toString(), name === from ? undefined : `is ${name}`);
  }
});

test("a clear stream with no checksum outlasts a cut, but no other damage", async () => {
  const { archive } = await sample({ checksum: "none" }, () => clear);
  assert.equal((await salvage(archive.subarray(0, -1))).files.size, 30);
  assert.equal((await salvage(flipBit(archive, archive.length >> 1))).files.size, 0);
});

test("salvage does not get round a required signer or a size limit", async () => {
  const { archive } = SAMPLES["compressed, hidden and signed"];
  for (const input of [archive, flipBit(archive, 0), Buffer.from(archive).fill(0, 2, 30)]) {
    const { code, files } = await salvage(input, { signer: newSigningKey() });
    assert.deepEqual([code === "ok", files.size], [false, 0]);
  }
  assert.equal((await salvage(archive, { maxSize: 1000 })).code, "too-large");
});

// This would not end, rather than fail, if each false start cost a pass over what it claims.
test("a flood of false starts is searched in linear time", async () => {
  const falseStart = Buffer.concat([
    bareArchive(["x", ""]).subarray(2, 9),
    Buffer.from("05ce00100005c600100000", "hex"),
  ]);
  const flood = Buffer.concat([Buffer.of(2, 1), Buffer.alloc(18 << 18, falseStart)]);
  assert.equal((await salvage(flood)).files.size, 0);
});

test("a lost key block is damage, even where an earlier key makes up for it", async () => {
  const folder = fs.mkdtempSync(`${tmpdir()}/estream-test-`);
  for (const name of ["a", "b", "c"]) fs.writeFileSync(`${folder}/${name}`, name);
  const output = collector();
  const keyRules = { recipients: keys.a, recipientFor: { b: keys.b } };
  await pack(["a", "b", "c"], output, { directory: folder, seal: false, ...keyRules });
  fs.rmSync(folder, { recursive: true });
  const blocks = parse(output.bytes());
  const { code, files } = await salvage(
    serialize(blocks.toSpliced(blocks.findLastIndex(isKey), 1)),
  );
  assert.deepEqual([code, files.size], ["not-authentic", 3]);
});

/** Each of the four ids, with and without content. */
const everyKind = (index) => ({
  content: prose(index < 4 ? 300 + index : 0, index),
  encrypt: index % 2 === 0,
  compress: index % 4 > 1,
});

for (const seal of [true, false]) {
  const title = seal ? "sealed" : "bare";
  const { archive, streams } = await sample({ seal }, everyKind, 8);
  const blocks = (await blocksOf(archive)).slice(1);

  test(`${title}: no change to a byte of a block's head gives wrong content`, async () => {
    for (const { offset, raw, length, type, fields } of blocks) {
      const headSize = raw.length - (type === "data" ? fields.size : length);
      for (const at of sampledRange(offset, offset + headSize)) {
        const ids = at === offset ? [1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 0xe5] : [];
        for (const value of sampled([...new Set([...ids, archive[at] ^ 1, noise(1, at)[0]])], at)) {
          if (value === archive[at]) continue;
          const result = await salvage(Buffer.from(archive).fill(value, at, at + 1));
          assertSound(result, streams, [[at, at + 1]]);
        }
      }
    }
  });

  test(`${title}: a stream whose id no longer says encrypted or compressed is lost, and named`, async () => {
    const starts = blocks.filter(({ type }) => type === "stream");
    for (const { offset, id, fields } of starts) {
      for (const to of { 3: [4], 4: [], 9: [4], 10: [3, 4] }[id]) {
        const { code, files, warnings } = await salvage(
          Buffer.from(archive).fill(to, offset, offset + 1),
        );
        assert.deepEqual([code === "ok", files.size], [false, 7]);
        assert.match(warnings.join("\n"), new RegExp(`^lost "${fields.name}": it seems`, "m"));
      }
    }
  });
}

test("a file that really is MinLZ is kept where the seal or its name says so", async () => {
  const compressed = await build((writer) => writer.addStream("x", prose(300), clear), {
    compress: true,
  });
  const minlz = Buffer.concat(
    parse(compressed).flatMap(({ id, fields }) => (id === 5 ? fields[0] : [])),
  );
  const holding = (name, options) =>
    build((writer) => writer.addStream(name, minlz, clear), options);
  assert.deepEqual((await salvage(await holding("x"))).files.get("x"), minlz);
  const cut = (await holding("x.mz")).subarray(0, -10);
  assert.deepEqual((await salvage(cut)).files.get("x.mz"), minlz);
  const twice = await holding("x.mz", { compress: true, seal: false });
  assert.equal((await salvage(twice.fill(4, 2, 3))).files.size, 0);
});

for (const title of [
  "encrypted",
  "bare and clear",
  "several keys",
  "an archive among encrypted streams",
]) {
  test(`${title}: a partial download with the whole file after it gives each stream once`, async () => {
    const { archive, streams } = SAMPLES[title];
    const everything = Buffer.concat(streams.map(({ content }) => content));
    const edges = streams.flatMap(({ ranges }) => ranges[0]);
    const cuts = fc.oneof(
      fc.integer({ min: 1, max: archive.length - 1 }),
      fc.tuple(fc.constantFrom(...edges), fc.integer({ min: -1, max: 30 })).map(([a, b]) => a + b),
    );
    const comesBack = async (cut) => {
      const joined = Buffer.concat([archive.subarray(0, cut), archive]);
      const result = await salvage(joined);
      assertSound(result, streams, []);
      assert.deepEqual([result.code === "ok", result.files.size], [false, streams.length]);
      const output = collector();
      await assert.rejects(unpack(joined, output, { keys: [keys.a, keys.b], salvage: true }));
      assert.ok(output.bytes().equals(everything));
    };
    await fc.assert(fc.asyncProperty(fc.noBias(cuts), comesBack), {
      seed: 21,
      numRuns: Math.ceil(RUNS / 8),
      endOnFailure: true,
    });
  });
}

test("a cut in one long stream points to -O, which gives what came before it", async () => {
  const dump = noise(200_000);
  const archive = await build(async (writer) => {
    await writer.addKey(keys.a);
    await writer.addStream("db.sql", dump);
  });
  const cut = archive.subarray(0, 190_000);
  const hint = /-O without it prints "db.sql" up to the cut/;
  for (const salvage of [true, false]) {
    const folder = `${tmpdir()}/estream-test-${process.pid}-never-made`;
    await assert.rejects(unpack(cut, folder, { keys: keys.a, salvage }), {
      code: "truncated",
      hint,
    });
  }
  const output = collector();
  await assert.rejects(unpack(cut, output, { keys: keys.a }), { code: "truncated" });
  assert.ok(output.bytes().equals(dump.subarray(0, 11 * 16384)));
});
