// Groups as a stranger might write them, made here from docs/format.md alone.
import assert from "node:assert/strict";
import fs from "node:fs";
import { test } from "node:test";
import { deflateRawSync } from "node:zlib";
import { encode } from "@msgpack/msgpack";
import { EstreamError, list, pack, Reader, unpack, verify } from "estream";
import fc from "fast-check";
import { build, collector, texts } from "../support/archives.js";
import { prose } from "../support/data.js";
import { keys } from "../support/keys.js";
import { sandbox } from "../support/sandbox.js";
import { runs } from "../support/sweep.js";

const [FILE, FOLDER, SYMLINK, HARD_LINK] = [0, 1, 2, 3];

/** Each row is [name, type, content]. */
function valuesOf(rows) {
  const members = rows.filter(([, type]) => type !== HARD_LINK);
  const columns = [() => 0o755, () => 1e15, () => 7, ([, , text = ""]) => text.length];
  return [
    rows.length,
    ...rows.map(([name]) => name),
    ...rows.map(([, type]) => type),
    ...columns.flatMap((of) => members.map(of)),
  ];
}

const tableOf = (values) => deflateRawSync(Buffer.concat(values.map((value) => encode(value))));
const contentOf = (rows) => rows.map(([, , text = ""]) => text).join("");
const group = (table, content) =>
  build((writer) =>
    writer.addStream("g", content, { encrypt: false, extra: encode({ "estream/file": 2, table }) }),
  );
const groupOf = (rows) => group(tableOf(valuesOf(rows)), contentOf(rows));

const ROWS = [
  ["a", FILE, "one"],
  ["b", HARD_LINK],
  ["d/", FOLDER],
  ["d/c", FILE, "three"],
  ["e", SYMLINK, "a"],
];

test("the Reader gives each name of a group", async () => {
  assert.deepEqual(await texts(await groupOf(ROWS)), {
    a: "one",
    b: "one",
    "d/": "",
    "d/c": "three",
    e: "a",
  });
});

test("of a large file's names, the Reader gives the content to whichever is read first", async (t) => {
  const box = sandbox(t).write({ a: prose(5 << 20) });
  box.ok("ln a b; ln a c");
  const output = collector();
  await pack(".", output, { directory: box.path("."), solid: true, recipients: keys.a });
  const seen = [];
  for await (const entry of new Reader(output.bytes(), { keys: keys.a })) {
    const read =
      entry.name === "a"
        ? undefined
        : await entry.bytes().then(
            ({ length }) => length,
            ({ code }) => code,
          );
    seen.push([entry.name, entry.linkTo, read]);
  }
  assert.deepEqual(seen, [
    ["a", undefined, undefined],
    ["b", "a", 5 << 20],
    ["c", "a", "usage"],
  ]);
});

test("unsafe and duplicate names in a group unpack nothing", async (t) => {
  const box = sandbox(t);
  const cases = [
    ["unsafe-path", ["../out", FILE, "x"]],
    ["unsafe-path", ["f", FILE, "x"], ["/tmp/link", HARD_LINK]],
    ["unsafe-path", ["e/through", FILE, "x"]],
    ["unsafe-path", ["f", FILE, "x"], ["e/through", HARD_LINK]],
    ["unsafe-path", ["f/", FOLDER, "x"]],
    ["exists", ["d/c", FILE, "again"]],
    ["exists", ["f", FILE, "x"], ["a", HARD_LINK]],
    ["malformed", ["f", HARD_LINK]],
  ];
  for (const [code, ...more] of cases) {
    for (const options of [{}, { maxSize: 1e6 }]) {
      await assert.rejects(
        unpack(await groupOf([...ROWS, ...more]), box.path("in/out"), options),
        { code },
        String(more),
      );
      assert.deepEqual(box.ls(), []);
    }
  }
});

test("a table past a limit, or one that does not fit its content, is refused", async (t) => {
  const [table, content] = [tableOf(valuesOf(ROWS)), contentOf(ROWS)];
  const cases = [
    ["too-large", deflateRawSync(Buffer.alloc(8 << 20)), ""],
    ["too-large", tableOf([2 ** 31]), ""],
    ["too-large", tableOf([...valuesOf(ROWS).slice(0, -1), 4 << 20]), content],
    ["malformed", tableOf([-1]), ""],
    ["malformed", tableOf([...valuesOf(ROWS), 0]), content],
    ["malformed", table, `${content}x`],
    ["malformed", table, content.slice(1)],
    ["malformed", tableOf(valuesOf([["a", FILE, "one"]])), "four"],
  ];
  for (const [code, ...parts] of cases) {
    const archive = await group(...parts);
    for (const read of [verify, texts, (bytes) => unpack(bytes, sandbox(t).path("out"))])
      await assert.rejects(read(archive), { code });
  }
});

test("whatever is changed in a table, it lists what it unpacks, or all refuse it", async (t) => {
  const box = sandbox(t);
  const values = valuesOf(ROWS);
  const odd = fc.oneof(
    fc.integer({ min: -2, max: 6 }),
    fc.maxSafeInteger(),
    fc.constantFrom("", "a", "z", "z/", "d/z", "..", null, 1.5, [], {}),
  );
  let made = 0;
  const agrees = async (edits) => {
    const changed = edits.reduce((all, [at, cut, value]) => all.toSpliced(at, cut, value), values);
    const archive = await group(tableOf(changed), contentOf(ROWS));
    const folder = box.path(String(made++));
    const failure = await unpack(archive, folder).then(
      () => undefined,
      (error) => error,
    );
    if (failure)
      return assert.ok(failure instanceof EstreamError && !fs.existsSync(folder), failure);
    await verify(archive);
    for await (const { name, type, size } of list(archive)) {
      const stats = fs.lstatSync(`${folder}/${name}`);
      assert.equal(type === "directory" ? stats.isDirectory() : stats.size === size, true, name);
    }
    return undefined;
  };
  const edit = fc.tuple(fc.nat(values.length), fc.constantFrom(0, 1, 1, 1, 1), odd);
  await fc.assert(fc.asyncProperty(fc.array(edit, { maxLength: 2 }), agrees), {
    seed: 31,
    numRuns: runs(1600),
  });
});

test("the links of a name that cannot be made are named too", async (t) => {
  const rows = [
    ["x".repeat(300), FILE, "x"],
    ["ok", HARD_LINK],
    ["z", FILE, "z"],
  ];
  const warnings = [];
  const unpacking = unpack(await groupOf(rows), sandbox(t).path("out"), {
    keepGoing: true,
    onWarning: (text) => warnings.push(text),
  });
  await assert.rejects(unpacking, /except for 2 files/);
  assert.match(warnings[1], /"ok" is a hard link to that/);
});
