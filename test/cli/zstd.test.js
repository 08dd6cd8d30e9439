import assert from "node:assert/strict";
import { test } from "node:test";
import zlib from "node:zlib";
import { buildSync } from "esbuild";
import { blocksOf } from "../support/archives.js";
import { framesOf } from "../support/chunks.js";
import { filler, flipBit, noise, prose } from "../support/data.js";
import { ID, isStart, parse, serialize } from "../support/forge.js";
import { QUICK } from "../support/limits.js";
import { ROOT, sandbox } from "../support/sandbox.js";

const text = prose(1 << 20);
const FILES = {
  "d/a": text.subarray(0, 9000),
  "d/b": text.subarray(1, 9000),
  "d/c": text.subarray(2, 9000),
};

/** Scripts for --require. The first makes any Node use WebAssembly, as Node 20 does. */
const NO_OWN_ZSTD = 'delete require("node:zlib").zstdCompressSync;';
const NO_ZSTD = `${NO_OWN_ZSTD} delete globalThis.WebAssembly;`;
const NOTING_THREADS = `${NO_OWN_ZSTD}
  require("node:os").availableParallelism = () => 3;
  WebAssembly.Instance = class extends WebAssembly.Instance {
    constructor(...words) {
      super(...words);
      const { isMainThread } = require("node:worker_threads");
      require("node:fs").appendFileSync("loaded", isMainThread ? "main " : "worker ");
    }
  };
  // The main thread dawdles over each task that it offers, until a worker has taken one.
  const { notify } = Atomics;
  let hasWorker = false;
  process.on("worker", () => (hasWorker = true));
  Atomics.notify = (...words) => {
    const woken = notify(...words);
    if (hasWorker && !require("node:fs").readFileSync("loaded", "utf8").includes("worker"))
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 100);
    return woken;
  };`;

function preloading(box, script) {
  box.write({ "../preload.cjs": script });
  return { env: { NODE_OPTIONS: `--require ${box.path("../preload.cjs")}` } };
}

test("small files, a large one and a pipe all get zstd at the level asked for", (t) => {
  const box = sandbox(t).write({
    ...FILES,
    "d/large": Buffer.concat([text, text.subarray(0, 9000)]),
  });
  const frameSizes = (flags) => {
    box.ok(`cat d/a | estream pack d - ${flags} --no-encrypt -o t; estream unpack t -C out`);
    box.ok("diff -r d out/d; cmp d/a out/stdin; rm -r out");
    const data = parse(box.bytes("t")).filter(({ id }) => id === ID.data);
    return framesOf(Buffer.concat(data.map(({ fields }) => fields[0]))).map(({ length }) => length);
  };
  const [usual, high] = ["--zstd", "--zstd --level 16"].map(frameSizes);
  assert.equal(usual.length, 6);
  assert.deepEqual(
    usual.map((size, at) => high[at] < size),
    Array(6).fill(true),
  );
});

test("flags that make no sense are refused", (t) => {
  const box = sandbox(t).write(FILES);
  const pack = "estream pack d -r ../a.pub -o t";
  box.says(`${pack} -z --zstd`, 2, /--zstd.*cannot be used with.*--compress/);
  for (const flags of ["--level 5", "-z --level 5"]) box.says(`${pack} ${flags}`, 2, /add --zstd/);
  for (const level of [0, 23]) box.says(`${pack} --zstd --level ${level}`, 2, /from 1 to 22/);
  box.says(`${pack} --zstd --level high`, 2, /whole number/);
  assert.deepEqual(box.ls(), ["d"]);
});

test("worker threads load zstd too, and what one zstd packs the other unpacks", (t) => {
  const pieces = Array.from({ length: QUICK ? 4 : 40 }, (_, seed) => [noise(100_001, seed), text]);
  const box = sandbox(t).write({ "d/large": Buffer.concat(pieces.flat()) });
  for (let index = 0; index < (QUICK ? 300 : 600); index++)
    box.write({ [`d/${index % 9}/${index}`]: text.subarray(index, 30 * index) });
  const wasm = preloading(box, NOTING_THREADS);
  const pack = "estream pack d --zstd --hide-names -r ../a.pub -o t";
  const unpack = "estream unpack t -i ../a -C out; diff -r d out/d; rm -r out";
  box.ok(`${pack} --level 7`, wasm);
  assert.match(box.read("loaded"), /^main (worker ){1,2}$/);
  box.ok(`${unpack}; ${pack}`);
  box.ok(unpack, wasm);
});

test("without zstd, only what needs it fails, and salvage does not take that for damage", (t) => {
  const box = sandbox(t).write(FILES);
  box.ok("estream pack d --zstd -r ../a.pub -o t");
  const without = preloading(box, NO_ZSTD);
  const lines = [
    "pack --zstd --command 'x=touch ran' -r ../a.pub -o new",
    "verify t -i ../a",
    "unpack t -i ../a -C out",
    "unpack t -i ../a -C out --salvage",
  ];
  for (const line of lines)
    box.says(`estream ${line}`, 1, /^estream: .*cannot load zstd.*\n.*Node 22\.15.*\n$/, without);
  assert.deepEqual(box.ls(), ["d", "t"]);
  box.ok("estream pack d -z -r ../a.pub | estream verify -i ../a; estream list t", without);
});

test("rekey and --rotate keep the compressed bytes", (t) => {
  const box = sandbox(t).write({ ...FILES, "d/large": filler(2 << 20) });
  box.ok("estream pack d --zstd --level 7 -r ../a.pub -o t");
  const sizes = (name) =>
    box.json(`estream list --json ${name}`).map((entry) => [entry.compressed, entry.storedSize]);
  for (const flags of ["", "--rotate"]) {
    box.ok(`estream rekey -q t ${flags} -i ../a -r ../b.pub -o new`);
    box.ok("estream unpack new -i ../b -C out; diff -r d out/d; rm -r out");
    assert.deepEqual(sizes("new"), sizes("t"));
  }
});

test("--max-size stops a stream that expands hugely", (t) => {
  const box = sandbox(t).write({ zeros: Buffer.alloc(30 << 20) });
  box.ok("estream pack zeros --zstd --no-encrypt -o t");
  box.says("estream unpack t -C out --max-size 2M", 3, /--max-size/);
  assert.deepEqual(box.ls(), ["t", "zeros"]);
});

test("damage fails an unpack, and salvage loses only the stream that it hit", async (t) => {
  const box = sandbox(t).write(FILES);
  for (const flags of ["-r ../a.pub", "--no-encrypt --no-seal --checksum none"]) {
    box.ok(`estream pack d --zstd ${flags} -o t --force`);
    const archive = box.bytes("t");
    const { offset, raw } = (await blocksOf(archive))
      .filter(({ raw }) => raw[0] === ID.data)
      .at(-2);
    box.write({ t: flipBit(archive, offset + (raw.length >> 1)) });
    box.says("estream unpack t -i ../a -C out", 3, /d\/b/);
    box.says("estream unpack t -i ../a -C out --salvage", 3, /lost .d\/b/);
    assert.deepEqual(box.ls("out/d"), ["a", "c"]);
    box.ok("cmp d/a out/d/a; cmp d/c out/d/c; rm -r out");
  }
});

test("salvage does not give zstd's bytes as the content when the start block's id is damaged", (t) => {
  const box = sandbox(t).write(FILES);
  box.ok("estream pack d --zstd --no-encrypt -o t");
  const blocks = parse(box.bytes("t"));
  blocks.find((block) => isStart(block) && block.fields[0] === "d/b").id = ID.plain;
  box.write({ t: serialize(blocks) });
  box.says("estream unpack t -C out --salvage", 3, /lost .d\/b.*seems to be compressed/);
  assert.deepEqual(box.ls("out/d"), ["a", "c"]);
});

const APPLICATION = `
  import { pack, unpack } from "estream";
  const report = (call) => call.then(() => "ok", (error) => error.code + " " + error.message).then(console.log);
  report(pack("d", "ours", { encrypt: false, zstd: true })).then(() => report(unpack("theirs", "out")));
`;

for (const [format, outfile] of Object.entries({ esm: "app.mjs", cjs: "app.cjs" })) {
  test(`an application's ${format} bundle gets zstd, or says what it lacks`, (t) => {
    const box = sandbox(t).write(FILES);
    const stdin = { contents: APPLICATION, resolveDir: ROOT };
    buildSync({
      stdin,
      outfile: box.path(outfile),
      format,
      bundle: true,
      platform: "node",
      logLevel: "error",
    });
    box.ok("estream pack d --zstd --no-encrypt -o theirs");
    const works = (options) => {
      assert.equal(box.ok(`node ${outfile}`, options), "ok\nok\n");
      box.ok("diff -r d out/d; estream verify ours; rm -r out ours");
    };
    if (zlib.zstdCompressSync) works();
    const old = preloading(box, NO_OWN_ZSTD);
    assert.match(
      box.ok(`node ${outfile}`, old),
      /^(io .*@bokuweb\/zstd-wasm is not installed\n){2}$/,
    );
    box.ok(`mkdir node_modules; cp -r "${ROOT}/node_modules/@bokuweb" node_modules`);
    works(old);
  });
}
