// The index makes reading cheap, and changes no result.
import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import fs from "node:fs";
import { test } from "node:test";
import { gunzipSync } from "node:zlib";
import { list, pack, unpack, verify } from "estream";
import { ArchiveIndex } from "../../dist/archive/index/archive-index.js";
import { controlled, JobControl } from "../../dist/io/job-control.js";
import { storedBytes } from "../../dist/io/source.js";
import { blocksOf, build, collector, rekeyed } from "../support/archives.js";
import { flipBit, noise } from "../support/data.js";
import {
  block,
  ID,
  isKey,
  isOurs,
  parse,
  plainStream,
  recompute,
  serialize,
  span,
} from "../support/forge.js";
import {
  indexFor,
  isIndex,
  locator,
  piece,
  readIndex,
  sizeOf,
  withIndex,
  withoutIndex,
} from "../support/forge-index.js";
import { keys, newSigningKey } from "../support/keys.js";
import { sandbox } from "../support/sandbox.js";
import { sio } from "../support/sio.js";
import { sampled, sampledRange } from "../support/sweep.js";
import { sealedSample, TAMPERINGS } from "../support/tamperings.js";

const signingKey = newSigningKey();
const own = { keys: [keys.a, keys.b, keys.c] };

/** The result of a call, with its error's code and how many bytes it read. */
async function watch(call) {
  const seen = { read: 0, warnings: [] };
  const watching = {
    onProgress: ({ bytes }) => (seen.read = bytes),
    onWarning: (text) => seen.warnings.push(text),
  };
  const code = await call(watching).then(
    () => "ok",
    (error) => error.code ?? Promise.reject(error),
  );
  return { ...seen, code };
}

async function listed(input, options) {
  const entries = [];
  const result = await watch(async (watching) => {
    for await (const entry of list(input, { ...options, ...watching })) entries.push(entry);
  });
  return { ...result, entries };
}

async function printed(input, patterns, options) {
  const output = collector();
  const result = await watch((watching) =>
    unpack(input, output, { patterns, ...own, ...options, ...watching }),
  );
  return { ...result, bytes: output.bytes() };
}

const verified = (input) => watch((watching) => verify(input, { ...own, ...watching }));
/** A list of chunks cannot seek, so this is read by a scan. */
const piped = (archive) => [archive];

async function assertIndexFits(archive) {
  const blocks = parse(archive);
  assert.deepEqual(readIndex(blocks), indexFor(blocks));
  const { code, warnings } = await verified(archive);
  assert.deepEqual([code, warnings], ["ok", []]);
}

const FILES = 260;
const contentOf = (index) => noise(index % 90 === 5 ? 1_200_000 : (index * 7919) % 30_000, index);

test("one file, or the listing, reads under 2% of a tree's archive", async (t) => {
  const box = sandbox(t);
  for (let index = 0; index < FILES; index++)
    box.write({ [`d/${index % 7}/${index}`]: contentOf(index) });
  const ways = {
    plain: [{}, {}],
    "signed, hidden and compressed": [
      { sign: signingKey, hideNames: true, compress: true },
      { signer: signingKey },
    ],
    "several keys": [{ recipientFor: { "d/3": keys.b }, clear: "d/5" }, {}],
    "all clear": [{ clear: "*" }, {}],
  };
  for (const [title, [packing, reading]] of sampled(Object.entries(ways))) {
    const path = box.path("t");
    await pack("d", path, { directory: box.path("."), recipients: keys.a, ...packing });
    const archive = box.bytes("t");
    await assertIndexFits(archive);
    for (const options of [{}, { ...own, ...reading }]) {
      const [byIndex, byScan] = [
        await listed(path, options),
        await listed(piped(archive), options),
      ];
      assert.deepEqual([byIndex.code, byIndex.entries], ["ok", byScan.entries], title);
      assert.ok(byIndex.read < archive.length / 50, `${title}: ${byIndex.read}`);
    }
    for (const index of [0, 3, 12, FILES - 1]) {
      const { code, bytes, read } = await printed(path, `d/${index % 7}/${index}`, reading);
      assert.deepEqual([code, bytes], ["ok", contentOf(index)], title);
      assert.ok(read < archive.length / 50, `${title}: ${read}`);
    }
    const patterns = ["d/3", "*5", "d/6/6"];
    assert.ok(
      (await printed(path, patterns)).bytes.equals((await printed(piped(archive), patterns)).bytes),
    );
    const folder = box.path(`out ${title}`);
    await unpack(path, folder, { patterns: "d/5", ...own });
    box.ok(`diff -r d/5 'out ${title}/d/5'`);
  }
});

test("pack writes one into a sealed archive past 1 MiB, and a Writer on request", async (t) => {
  const box = sandbox(t).write({ small: noise(1_000_000), large: noise(1_100_000) });
  const hasIndex = (line) =>
    /^ +\d+ +index .* 1 stream\n[^]* locator /m.test(
      box.ok(`estream pack ${line} -r ../a.pub | estream debug`),
    );
  assert.deepEqual(["large", "small", "large --no-index", "large --no-seal"].map(hasIndex), [
    true,
    false,
    false,
    false,
  ]);
  assert.ok(!parse(await sealedSample()).some(isIndex));
  await assertIndexFits(await sealedSample({ index: true }));
  await assert.rejects(sealedSample({ index: true, seal: false }), { code: "usage" });
});

test("many streams take several pieces, and one too large for a piece leaves the index out", async () => {
  const filled = (count, size) =>
    build(
      async (writer) => {
        for (let index = 0; index < count; index++)
          await writer.addStream(`s${index}`, `is ${index}`, {
            encrypt: false,
            extra: noise(size, index),
          });
      },
      { index: true },
    );
  const archive = await filled(200, 5000);
  assert.ok(parse(archive).filter(isOurs("index")).length > 2);
  await assertIndexFits(archive);
  assert.equal(String((await printed(archive, "s150")).bytes), "is 150");
  const huge = await filled(1, 9 << 20);
  assert.deepEqual(
    [parse(huge).some(isIndex), String((await printed(huge, "s0")).bytes)],
    [false, "is 0"],
  );
});

const sample = await sealedSample({ index: true });
const TRUE_CONTENT = { secret: "pay 100", notice: "in the clear", last: "the end" };

for (const [title, signing] of Object.entries({ unsigned: {}, signed: { sign: signingKey } })) {
  const archive = await sealedSample({ index: true, ...signing });
  const reading = signing.sign ? { signer: signingKey } : {};
  const original = parse(archive);
  const trueList = (await listed(archive, own)).entries;

  for (const [name, tamper] of Object.entries(TAMPERINGS)) {
    test(`${title}, ${name}: no PATTERN gives a wrong byte, with the index redone or left`, async () => {
      const forged = parse(tamper(withoutIndex(parse(archive))));
      const oldSeal = forged.map((one) =>
        isOurs("seal-close")(one) ? original.find(isOurs("seal-close")) : one,
      );
      const { spans } = indexFor(forged);
      const ways = {
        "made to the index too": withIndex(forged),
        "with the old index": withIndex(forged, readIndex(original)),
        "behind the old index and seal": withIndex(oldSeal, readIndex(original)),
        "behind them, with new positions": withIndex(oldSeal, { ...readIndex(original), spans }),
        "made to the index alone": withIndex(original, indexFor(forged)),
      };
      for (const [way, bytes] of sampled(Object.entries(ways), title + name)) {
        const isForged = way !== "made to the index alone";
        const mustFail = isForged && !way.startsWith("behind");
        assert.equal((await verified(bytes)).code === "ok", !isForged, way);
        const { code, entries } = await listed(bytes, { ...own, ...reading });
        if (code === "ok" && !name.includes("unmarked")) assert.deepEqual(entries, trueList, way);
        for (const pattern of [...Object.keys(TRUE_CONTENT), "public", "extra"]) {
          const result = await printed(bytes, pattern, reading);
          if (result.code === "ok") assert.equal(String(result.bytes), TRUE_CONTENT[pattern], way);
          if (mustFail) assert.notEqual(result.code, "ok", `${way}: ${pattern}`);
          if (!isForged && pattern in TRUE_CONTENT) assert.equal(result.code, "ok", way);
        }
      }
    });
  }
}

test("under -O, a bad seal, signature or stream stops the job before any data", async () => {
  const archive = await sealedSample({ index: true, sign: signingKey });
  const edited = () => {
    const blocks = parse(archive);
    blocks[span(blocks, "notice")[0] + 1].fields[0] = Buffer.from("in the CLEAR");
    return parse(recompute(blocks));
  };
  const seal = parse(archive).find(isOurs("seal-close"));
  const behind = serialize(edited().map((one) => (isOurs("seal-close")(one) ? seal : one)));
  for (const [input, signer] of [
    [withIndex(edited()), signingKey],
    [behind, signingKey],
    [archive, newSigningKey()],
  ]) {
    const { code, bytes } = await printed(input, "notice", { signer });
    assert.deepEqual([code, bytes.length], ["not-authentic", 0]);
  }
});

test("under -O, the last MiB of a forged stream is held back, whatever the fault", async (t) => {
  const MIB = 1 << 20;
  const box = sandbox(t);
  const packed = async (content, options) => {
    const output = collector();
    box.write({ "d/file": content, "d/pad": noise(1_100_000) });
    fs.utimesSync(box.path("d/file"), 1, 1);
    const common = { directory: box.path("d"), encrypt: false, sign: signingKey };
    await pack(["file", "pad"], output, { ...common, ...options });
    return output.bytes();
  };
  const endings = {
    "as it should": (end) => [end],
    "an unknown block": (end) => [block(99), end],
    "an error block": () => [block(ID.error, "gave up")],
    "a wrong checksum": () => [block(ID.end, Buffer.alloc(8))],
    padding: (end) => [block(ID.data, noise(MIB)), block(ID.data, noise(MIB)), end],
  };
  for (const options of [{}, { compress: true }, { solid: true }]) {
    for (const size of [1000, options.solid ? 4.5 * MIB : 2.5 * MIB]) {
      const [content, forgery] = [noise(size, 1), noise(size, 2)];
      const archive = await packed(content, options);
      const whole = await printed(archive, "file", { signer: signingKey });
      assert.ok(whole.code === "ok" && whole.bytes.equals(content));
      const [real, other] = [
        await blocksOf(archive),
        await blocksOf(await packed(forgery, options)),
      ];
      const isEnd = ({ type }) => type === "end";
      const start = real.find(({ type }) => type === "data").offset;
      const data = other.slice(
        other.findIndex(({ type }) => type === "data"),
        other.findIndex(isEnd),
      );
      for (const [title, ending] of Object.entries(endings)) {
        const [forgedEnd] = parse(Buffer.concat([Buffer.alloc(2), other.find(isEnd).raw]));
        const tail = serialize(ending(forgedEnd)).subarray(2);
        const forged = Buffer.from(archive);
        // What follows is overwritten, so that the index stays in its place.
        const room = real.find(({ type }) => type === "index").offset - start;
        forged.set(Buffer.concat([...data.map(({ raw }) => raw), tail]).subarray(0, room), start);
        const { code, bytes } = await printed(forged, "file", { signer: signingKey });
        const label = `${JSON.stringify(options)}, ${size} bytes, ${title}`;
        assert.notEqual(code, "ok", label);
        assert.ok(bytes.length <= Math.max(0, size - MIB), `${label}: ${bytes.length}`);
      }
    }
  }
});

test("a stray wrap block before a later key block changes no result", async () => {
  const underTwoKeys = async (writer) => {
    for (const name of ["a", "b"]) {
      await writer.addKey(keys[name]);
      await writer.addStream(name, `for ${name}`);
    }
  };
  const blocks = parse(await build(underTwoKeys, { index: true }));
  const stray = block(ID.ours, "estream/wrap", 1, "command", Buffer.alloc(0), noise(40));
  const strayed = blocks.toSpliced(blocks.findLastIndex(isKey), 0, stray);
  assert.ok(blocks.findLastIndex(isKey) > blocks.findIndex(isKey));
  const expected = [
    (await listed(serialize(blocks), own)).entries,
    (await printed(serialize(blocks), "*")).bytes,
  ];
  // The index may count the block to the stream before it, or leave it out.
  for (const archive of [withIndex(strayed), serialize(strayed)]) {
    for (const input of [archive, piped(archive)]) {
      const [listing, output] = [await listed(input, own), await printed(input, "*")];
      assert.deepEqual([listing.code, output.code], ["ok", "ok"]);
      assert.deepEqual([listing.entries, output.bytes], expected);
    }
  }
});

test("a damaged locator does not have the streams read as an index", async () => {
  const archive = await build(
    (writer) => writer.addStream("big", noise(5 << 20), { encrypt: false }),
    { index: true },
  );
  const damaged = Buffer.from(archive);
  // The index's size gains 4 MiB.
  damaged[damaged.length - 2 - 6 - 3] ^= 0x40;
  const load = async (bytes) => {
    const [stored, control] = [storedBytes(bytes), new JobControl()];
    const read = (...range) => controlled(stored.read(...range), control);
    return [await ArchiveIndex.load({ ...stored, read }, control), control.bytesRead];
  };
  assert.ok((await load(archive))[0]);
  const [index, bytesRead] = await load(damaged);
  assert.equal(index, undefined);
  assert.ok(bytesRead < 200, String(bytesRead));
  assert.deepEqual((await listed(damaged)).entries, (await listed(archive)).entries);
});

test("salvage keeps the names, order and content of a thousand streams", async (t) => {
  const names = Array.from({ length: 1000 }, (_, at) => `é${String(at).padStart(3, "0")}`);
  const archive = await build(
    async (writer) => {
      for (const name of names) await writer.addStream(name, `<${name}>`, { encrypt: false });
    },
    { index: true },
  );
  archive[archive.indexOf("<é300>")] ^= 1;
  const kept = names.filter((name) => name !== "é300");
  const { code, bytes, warnings } = await printed(archive, undefined, { salvage: true });
  assert.deepEqual([code, String(bytes)], ["checksum", kept.map((name) => `<${name}>`).join("")]);
  assert.match(warnings.at(-1), /salvaged 999 streams, whose names and content the seal vouches/);
  const box = sandbox(t);
  await assert.rejects(unpack(archive, box.path("."), { salvage: true }), { code: "checksum" });
  assert.deepEqual(
    box.ls().map((name) => box.read(name)),
    kept.map((name) => `<${name}>`),
  );
});

test("a key that opens none of the streams does not make a seal count", async () => {
  const blocks = withoutIndex(parse(sample));
  const secret = noise(32, "forger");
  blocks[blocks.findIndex(isKey)] = block(ID.plainKey, secret);
  blocks[span(blocks, "notice")[0] + 1].fields[0] = Buffer.from("in the CLEAR");
  const forged = withIndex(parse(recompute(blocks, { 0: secret })));
  assert.equal((await printed(forged, "notice")).code, "not-authentic");
});

async function assertOnlyIndexIsWrong(bytes, what) {
  const { code, entries } = await listed(bytes, own);
  assert.deepEqual(
    [code, entries.map(({ name }) => name)],
    ["ok", Object.keys(TRUE_CONTENT)],
    what,
  );
  for (const patterns of [["last"], ["secret", "notice", "last"]]) {
    const result = await printed(bytes, patterns);
    const expected = patterns.map((name) => TRUE_CONTENT[name]).join("");
    assert.deepEqual([result.code, String(result.bytes)], ["ok", expected], what);
  }
}

test("no damaged byte inside the index or the locator changes a result", async () => {
  for (const { offset, raw, length, type } of await blocksOf(sample)) {
    if (!type.startsWith("index")) continue;
    for (const at of sampledRange(offset + raw.length - length, offset + raw.length)) {
      await assertOnlyIndexIsWrong(flipBit(sample, at, at % 8), `byte ${at}`);
      assert.equal((await verified(flipBit(sample, at, at % 8))).code, "ok");
    }
  }
});

test("a stale index, or a wrong position, changes no result, and verify warns", async () => {
  const blocks = parse(sample);
  const { spans, items } = readIndex(blocks);
  const another = await build((writer) => writer.addStream("x", "y", { encrypt: false }), {
    index: true,
  });
  const stale = {
    "another archive's": withIndex(blocks, readIndex(parse(another))),
    "a boundary moved on": withIndex(blocks, {
      items,
      spans: [spans[0] + 1, spans[1] - 1, spans[2]],
    }),
    "a boundary moved back": withIndex(blocks, {
      items,
      spans: [spans[0], spans[1] - 9, spans[2] + 9],
    }),
    "too few spans": withIndex(blocks, { items, spans: spans.slice(1) }),
    "a block put in since": serialize(
      blocks.toSpliced(span(blocks, "last")[0], 0, block(-1, "note")),
    ),
    "no locator": serialize(blocks.filter((one) => !isOurs("index-locator")(one))),
    "no pieces": serialize(blocks.filter((one) => !isOurs("index")(one))),
  };
  for (const [what, bytes] of Object.entries(stale)) {
    await assertOnlyIndexIsWrong(bytes, what);
    const { code, warnings } = await verified(bytes);
    assert.equal(code, "ok", what);
    assert.match(warnings.join(), /the index does not fit/, what);
    for (const rotate of [false, true]) {
      const result = (await rekeyed(bytes, { ...own, to: keys.b, rotate })).bytes;
      if (what === "no pieces" && !rotate) assert.ok(!parse(result).some(isIndex));
      else await assertIndexFits(result);
    }
  }
});

test("an archive cannot list one thing and unpack another", async () => {
  const holding = (name, options) =>
    build((writer) => writer.addStream(name, name, { encrypt: false }), options);
  const shown = parse(await holding("harmless", { index: true }));
  for (const seal of [true, false]) {
    const real = parse(await holding("harmful", { seal })).slice(0, -1);
    // The other archive's end hides in one skippable block, and its span covers all before that.
    const closing = shown.find(isOurs("seal-close"));
    const hide = (length) => {
      const pieces = [piece({ ...readIndex(shown), spans: [length] })];
      const body = serialize([...pieces, closing, locator(pieces, closing)]).subarray(2);
      return [{ id: -1, body }, body.length];
    };
    const [cover, size] = hide(0);
    const length = sizeOf(...real.slice(seal ? 1 : 0), cover) - size;
    const twoFaced = serialize([...real, hide(length)[0], block(ID.eof)]);
    if (seal)
      assert.deepEqual(
        (await listed(twoFaced)).entries.map(({ name }) => name),
        ["harmless"],
      );
    for (const result of [
      await listed(piped(twoFaced)),
      await printed(twoFaced, []),
      await verified(twoFaced),
    ])
      assert.equal(result.code, "not-authentic");
    await assert.rejects(rekeyed(twoFaced, { to: keys.b }), /two faces/);
  }
});

test("verify sees a position that is aimed at a hidden twin, and a signature refuses the twin", async () => {
  for (const sign of [undefined, signingKey]) {
    const archive = await build(
      async (writer) => {
        await writer.addPlainKey();
        for (const name of ["first", "bill"]) await writer.addStream(name, "pay 100");
      },
      { checksum: "none", index: true, sign },
    );
    const blocks = parse(archive);
    const [at, end] = span(blocks, "bill");
    const [start, , last] = blocks.slice(at, end);
    const twin = [
      start,
      block(ID.data, sio(blocks.find(isKey).fields[0], start.fields[3], "pay 900")),
      last,
    ];
    const cover = { id: -1, body: serialize(twin).subarray(2) };
    const { spans, items } = readIndex(blocks);
    const head = sizeOf(cover) - cover.body.length;
    const aimed = withIndex(blocks.toSpliced(at, 0, cover), {
      items,
      spans: [spans[0] + head, spans[1] + cover.body.length],
    });
    assert.match((await verified(aimed)).warnings.join(), /the index does not fit/);
    const { code, bytes } = await printed(aimed, "bill");
    assert.deepEqual([code, String(bytes)], sign ? ["not-authentic", ""] : ["ok", "pay 900"]);
  }
});

test("rekey leaves a correct index where there was one, and none where there was not", async () => {
  const withKeys = (index) =>
    build(
      async (writer) => {
        for (const [number, key] of [keys.a, [keys.b, keys.c], keys.a].entries()) {
          await writer.addKey(key);
          await writer.addStream(`s${number}`, noise(600_000, number), { hideNames: number > 0 });
          await writer.addStream(`c${number}`, "clear", { encrypt: false });
        }
      },
      { index },
    );
  const blocks = parse(await withKeys(true));
  const archive = withIndex(blocks.toSpliced(span(blocks, "c1")[0], 0, block(-1, "note")));
  for (const how of [{}, { add: true }, { rotate: true }]) {
    const { bytes } = await rekeyed(archive, { ...own, to: keys.c, ...how });
    await assertIndexFits(bytes);
    const result = await printed(bytes, "c2", { keys: keys.c });
    assert.deepEqual([String(result.bytes), result.read < bytes.length / 10], ["clear", true]);
    const bare = await rekeyed(await withKeys(false), { ...own, to: keys.c, ...how });
    assert.ok(!parse(bare.bytes).some(isIndex));
  }
});

test("salvage names every lost file, and keeps only what the seal vouches for", async (t) => {
  const box = sandbox(t);
  const inner = serialize([
    ...plainStream("planted", "x"),
    ...plainStream("f3", "not ours"),
    block(ID.eof),
  ]);
  const contents = Object.fromEntries(
    [0, 1, 2, 3, 4, 5].map((n) => [`f${n}`, n === 2 ? inner : noise(500, n)]),
  );
  for (const hideNames of [false, true]) {
    const archive = await build(
      async (writer) => {
        await writer.addKey(keys.a);
        for (const [name, content] of Object.entries(contents))
          await writer.addStream(name, content, { encrypt: name !== "f2" && name !== "f5" });
      },
      { index: true, hideNames, sign: signingKey },
    );
    const starts = (await blocksOf(archive))
      .filter(({ type }) => type === "stream")
      .map(({ offset }) => offset);
    const zeroed = (from, to) => Buffer.from(archive).fill(0, from, to);
    const harms = [
      [zeroed(starts[1], starts[1] + 40), ["f1"]],
      [zeroed(starts[2], starts[2] + 12), ["f2"]],
      [zeroed(starts[3] - 12, starts[4] + 5), ["f2", "f3", "f4"]],
      [Buffer.concat([archive.subarray(0, starts[1]), archive.subarray(starts[2])]), ["f1"]],
      [flipBit(archive, archive.indexOf("f5", starts[5])), ["f5"]],
      [Buffer.concat([archive.subarray(0, starts[3] + 99), archive]), []],
    ];
    for (const [damaged, lost] of harms) {
      for (const input of [damaged, piped(damaged)]) {
        const folder = fs.mkdtempSync(box.path("out"));
        const { code, warnings } = await watch((watching) =>
          unpack(input, folder, { ...own, signer: signingKey, salvage: true, ...watching }),
        );
        const kept = Object.keys(contents).filter((name) => !lost.includes(name));
        assert.deepEqual(
          [code === "ok", fs.readdirSync(folder).sort()],
          [false, kept],
          warnings.join("\n"),
        );
        for (const name of kept)
          assert.ok(fs.readFileSync(`${folder}/${name}`).equals(contents[name]));
        for (const name of lost)
          assert.equal(
            warnings.filter((text) => text.startsWith(`lost "${name}"`)).length,
            1,
            warnings.join("\n"),
          );
        assert.match(warnings.at(-1), /whose names and content the seal vouches for/);
      }
    }
  }
});

test("salvage does not take a nested archive's index, nor a forged one's word", async (t) => {
  const box = sandbox(t);
  const salvaged = async (input, options) => {
    const folder = fs.mkdtempSync(box.path("out"));
    const { warnings } = await watch((watching) =>
      unpack(input, folder, { ...own, salvage: true, ...options, ...watching }),
    );
    return [fs.readdirSync(folder).sort(), /no seal vouches/.test(warnings.at(-1))];
  };
  const outer = serialize([
    ...plainStream("ours", "x"),
    ...plainStream("nested", sample).slice(0, 2),
  ]);
  assert.deepEqual(await salvaged(outer), [["ours"], true]);
  const renamed = withIndex(parse(TAMPERINGS["a rename"](withoutIndex(parse(sample)))));
  assert.deepEqual(await salvaged(renamed), [["last", "notice", "public"], true]);
});

test("the frozen sample is still read by its index", async () => {
  const frozen = (name) => fs.readFileSync(new URL(`../frozen/${name}`, import.meta.url));
  const [key, signer] = ["rsa", "ed25519.pub"].map((name) => gunzipSync(frozen(`keys/${name}.gz`)));
  const archive = frozen("indexed.estream");
  // Only a reader that uses the index gets past this damage to the last stream's start block.
  const { offset } = (await blocksOf(archive)).findLast(({ type }) => type === "stream");
  const damaged = flipBit(archive, offset + 10);
  const { code, bytes } = await printed(damaged, "tree/caf*", {
    keys: key,
    signer,
    skipLocked: true,
  });
  assert.deepEqual([code, String(bytes)], ["ok", "a stray byte\n"]);
  assert.notEqual(
    (await printed(piped(damaged), "tree/caf*", { keys: key, signer, skipLocked: true })).code,
    "ok",
  );
});

const clearArchive = (files, options) =>
  build(
    async (writer) => {
      for (const [name, content] of Object.entries(files))
        await writer.addStream(name, content, { encrypt: false });
    },
    { index: true, ...options },
  );

/** The files that a salvage keeps, and all that it says. */
async function salvage(t, input, options) {
  const folder = sandbox(t).path("out");
  const { warnings } = await watch((watching) =>
    unpack(input, folder, { ...own, salvage: true, ...options, ...watching }),
  );
  const names = fs.existsSync(folder) ? fs.readdirSync(folder) : [];
  const files = names.map((name) => [name, fs.readFileSync(`${folder}/${name}`, "utf8")]);
  return { files: Object.fromEntries(files), said: warnings.join("\n") };
}

test("salvage does not judge an archive by the index of one that is appended", async (t) => {
  const files = { same: "1", changed: "old", removed: "3" };
  const [old, next] = [
    await clearArchive(files),
    await clearArchive({ same: "1", changed: "new" }),
  ];
  const joined = Buffer.concat([old, next]);
  for (const input of [joined, piped(joined)])
    assert.deepEqual((await salvage(t, input)).files, files);
});

test("salvage names a whole stream that it leaves out", async (t) => {
  const blocks = parse(sample);
  const added = blocks.toSpliced(span(blocks, "last")[0], 0, ...plainStream("added", "x"));
  const { files, said } = await salvage(t, serialize(added));
  assert.deepEqual(files, TRUE_CONTENT);
  assert.match(said, /left out "added"/);
});

test("salvage calls nothing lost when it refuses the signer", async (t) => {
  const { files, said } = await salvage(t, sample, { signer: signingKey });
  assert.deepEqual(files, {});
  assert.doesNotMatch(said, /lost/);
});

test("salvage does not say that a seal under a forger's key vouches", async (t) => {
  const secret = noise(32, "forger");
  const edited = () => {
    const blocks = withoutIndex(parse(sample));
    blocks[span(blocks, "notice")[0] + 1].fields[0] = Buffer.from("in the CLEAR");
    return blocks;
  };
  const swapped = edited().map((one) => (isKey(one) ? block(ID.plainKey, secret) : one));
  assert.match(
    (await salvage(t, withIndex(parse(recompute(swapped, { 0: secret }))))).said,
    /no seal vouches/,
  );
  const added = edited().toSpliced(-2, 0, block(ID.plainKey, secret));
  const forged = withIndex(parse(recompute(added, { 0: noise(32, "nobody"), 1: secret })));
  const { files, said } = await salvage(t, forged);
  assert.match(said, /no seal vouches/);
  assert.equal(files.secret, TRUE_CONTENT.secret);
});

test("salvage does not take the index of an archive in the first stream", async (t) => {
  const head = parse(sample).slice(0, 2);
  const inner = await clearArchive({ planted: "x" });
  const { files } = await salvage(t, serialize([...head, ...plainStream("a", inner).slice(0, 2)]));
  assert.deepEqual(files, {});
});

test("salvage goes on when the seal's list of MACs is short", async (t) => {
  const blocks = parse(sample);
  blocks.find(isOurs("seal-close")).fields[4] = Buffer.alloc(1);
  const { files, said } = await salvage(t, withIndex(blocks));
  assert.deepEqual(files, TRUE_CONTENT);
  assert.match(said, /no seal vouches/);
});

test("an item that leaves out its data's digest does not pass for any data", async () => {
  const blocks = parse(await clearArchive({ bill: "pay 100" }));
  const { spans, items } = readIndex(blocks);
  const at = items.indexOf(Buffer.of(ID.data, 0, 0, 0, 40));
  const short = Buffer.concat([items.subarray(0, at + 13), items.subarray(at + 45)]);
  short[at + 4] = 8;
  const hash = createHash("sha256").update(short);
  blocks.find(isOurs("seal-close")).fields[3] = hash.update(Buffer.of(0x81, 0, 0, 0, 0)).digest();
  const forged = withIndex(blocks, { spans, items: short });
  assert.equal((await printed(forged, "bill")).code, "not-authentic");
});

test("an index of countless empty blocks takes no more memory than a scan", (t) => {
  const blocks = withoutIndex(parse(sample));
  const closing = blocks.at(-2);
  const filler = Buffer.alloc(2_000_000, Buffer.of(0xe5, 0));
  const pointer = locator([], closing);
  pointer.fields[2].writeUIntBE(filler.length, 0, 6);
  const end = serialize([closing, pointer, blocks.at(-1)]).subarray(2);
  const box = sandbox(t).write({ x: Buffer.concat([serialize(blocks.slice(0, -2)), filler, end]) });
  assert.match(box.ok("NODE_OPTIONS=--max-old-space-size=64 estream list x"), /notice/);
});

test("more streams can be selected than the reader holds at once", async () => {
  const names = Array.from({ length: 2500 }, (_, number) => `${number % 2 ? "a" : "b"}/${number}`);
  const archive = await clearArchive(Object.fromEntries(names.map((name) => [name, name])));
  const { code, bytes } = await printed(archive, "b");
  assert.deepEqual([code, String(bytes)], ["ok", names.filter((name) => name > "b").join("")]);
});

test("a rewrap's index fits, wherever other blocks stood", async () => {
  const blocks = parse(sample);
  const stray = block(ID.ours, "estream/wrap", 1, "command", Buffer.alloc(0), noise(40));
  for (const bytes of [
    serialize(blocks.toSpliced(-1, 0, block(-1, "note"))),
    withIndex(blocks.toSpliced(span(blocks, "last")[0], 0, stray)),
  ])
    await assertIndexFits((await rekeyed(bytes, { ...own, to: keys.b })).bytes);
});

test("with no key, a pipe does not list other names than the index", async () => {
  const blocks = parse(sample);
  blocks[span(blocks, "notice")[0]].fields[0] = "NOTICE";
  assert.equal((await listed(serialize(blocks))).entries[1].name, "notice");
  assert.equal((await listed(piped(serialize(blocks)))).code, "not-authentic");
});
