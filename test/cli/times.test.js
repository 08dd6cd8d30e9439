import assert from "node:assert/strict";
import fs from "node:fs";
import { test } from "node:test";
import { pack, unpack } from "estream";
import { nativeKernel } from "../../dist/kernel.js";
import { collector } from "../support/archives.js";
import { raceClock } from "../support/clock.js";
import { filler, noise, prose, sha256 } from "../support/data.js";
import { sandbox } from "../support/sandbox.js";

const skip = !nativeKernel()?.setTime && "only the native kernel sets nanoseconds";
const NAMES = ["d", "d/small", "d/large", "d/hard", "d/link"];
const timeOf = (box, name) => fs.lstatSync(box.path(name), { bigint: true }).mtimeNs;
const timesIn = (box, folder) => NAMES.map((name) => timeOf(box, `${folder}/${name}`));

function tree(t) {
  const box = sandbox(t).write({ "d/small": "one", "d/large": noise(5 << 20) });
  box.ok("ln d/large d/hard; ln -s small d/link");
  return box;
}

test("files, folders and links get their nanoseconds back", { skip }, async (t) => {
  const box = tree(t);
  box.ok(
    "touch -d 2023-11-14T22:13:20.999999999Z d/small; touch -d 1969-12-31T23:59:58.999999999Z d/large",
  );
  box.ok(
    "touch -hd 2023-11-14T22:13:21.000000001Z d/link; touch -d 2023-11-14T22:13:22.123456789Z d",
  );
  for (const flag of ["", "--solid"]) {
    box.ok(`rm -rf out; estream pack d ${flag} -r ../a.pub -o t; estream unpack t -i ../a -C out`);
    assert.deepEqual(timesIn(box, "out"), timesIn(box, "."));
  }
  box.ok("ESTREAM_NATIVE=0 estream unpack t -i ../a -C plain");
  assert.equal(timeOf(box, "plain/d") / 1000n, 1700000002123456n);

  box.ok("estream pack d --solid --no-encrypt -o t");
  t.mock.method(fs, "linkSync", () => assert.fail("there are no hard links here"));
  await unpack(box.path("t"), box.path("copies"));
  assert.equal(fs.statSync(box.path("copies/d/hard")).nlink, 1);
  assert.deepEqual(timesIn(box, "copies"), timesIn(box, "."));
  box.says("estream unpack t", 1, /already exists/);
  assert.equal(timeOf(box, "d"), 1700000002123456789n);
});

test("--touch leaves everything with the present time", (t) => {
  const box = tree(t);
  for (const flag of ["", "--solid"]) {
    box.ok(`rm -rf out; estream pack d ${flag} --mtime @5 --no-encrypt -o t`);
    box.ok("estream unpack t -C old --force; estream unpack t --touch -C out");
    assert.deepEqual(timesIn(box, "old"), Array(5).fill(5_000_000_000n));
    for (const time of timesIn(box, "out")) assert.ok(time >= timeOf(box, "t"));
  }
});

test("--mtime takes ISO 8601 or @SECONDS", async (t) => {
  const box = sandbox(t).write({ a: "" });
  const stored = async (mtime) => {
    const archive = collector();
    await pack("a", archive, { directory: box.path("."), encrypt: false, mtime });
    return sha256(archive.bytes());
  };
  for (const [seconds, ...same] of [
    ["@86400", "1970-01-02", "1970-01-02T00:00", "1970-01-02T01:00:00+01", new Date(864e5)],
    ["@1.000000002", "1970-01-01T00:00:01.000000002Z", "1969-12-31 22:30:01,000000002 -0130"],
    ["@-0.25", "1969-12-31T23:59:59.75Z"],
  ])
    for (const form of same) assert.equal(await stored(form), await stored(seconds), form);
  assert.notEqual(await stored("@1.000000002"), await stored("@1"));
  for (const wrong of [
    "",
    "5",
    5,
    "May 1",
    "2023-02-30",
    "2023-01-01T25:00",
    "@1e9",
    "@99999999999",
    new Date(NaN),
  ])
    await assert.rejects(stored(wrong), { code: "usage", message: /--mtime takes/ });
});

test("with --mtime, the same content gives the same bytes, however it is read", async (t) => {
  const box = sandbox(t);
  const files = {
    empty: "",
    medium: filler(800_000),
    large: filler(5 << 20),
    noise: noise(70_000),
  };
  for (let index = 0; index < 200; index++) files[`sub/${index}`] = prose(index * 40, index);
  // A long label gives the index several pieces.
  const label = "x".repeat(4000);
  for (const copy of ["one", "two"]) {
    for (const [name, content] of Object.entries(files))
      box.write({ [`${copy}/${name}`]: content });
    box.ok(`cd ${copy}; ln -s empty link; ln large hard; ln sub/1 sub/hard`);
  }
  for (const [flag, options] of [
    ["", {}],
    ["-z", { compress: true }],
    ["--zstd", { zstd: true }],
    ["--solid", { solid: true }],
  ]) {
    const line = `estream pack . ${flag} --meta a=${label} --mtime @1 --no-encrypt -o t`;
    box.ok(`${line} -C one --command 'out=printf ab'`);
    const first = sha256(box.bytes("t"));
    box.ok(`ESTREAM_NATIVE=0 ${line} -C two --command 'out=printf a; sleep 0.1; printf b'`);
    assert.equal(sha256(box.bytes("t")), first, flag);

    // Files that have just changed take the general path, and a racing clock cuts groups short.
    const restoreClock = raceClock(t);
    for (let index = 0; index < 200; index++) fs.utimesSync(box.path(`two/sub/${index}`), 9, 9);
    const common = { directory: box.path("two"), command: { out: "printf ab" }, mtime: "@1" };
    await pack(".", box.path("t"), { ...common, ...options, meta: { a: label }, encrypt: false });
    restoreClock();
    assert.equal(sha256(box.bytes("t")), first, flag);
  }
});
