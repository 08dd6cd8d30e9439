// pack, unpack, list and verify as library calls.
import assert from "node:assert/strict";
import fs from "node:fs";
import { PassThrough } from "node:stream";
import { test } from "node:test";
import { buildSync } from "esbuild";
import { list, pack, unpack, verify } from "estream";
import { collector, tryRead } from "../support/archives.js";
import { raceClock } from "../support/clock.js";
import { flipBit, noise } from "../support/data.js";
import { bareArchive } from "../support/forge.js";
import { keys, newSigningKey, privatePem } from "../support/keys.js";
import { MAKE_ODD_TREE } from "../support/odd-tree.js";
import { ROOT, sandbox, until } from "../support/sandbox.js";
import { snapshot } from "../support/snapshot.js";

const forA = (box, options) => ({ recipients: keys.a, directory: box.path("."), ...options });
const asA = { keys: keys.a };

async function all(entries) {
  const found = [];
  for await (const entry of entries) found.push(entry);
  return found;
}

test("a tree of oddities comes back, and list and verify give what --json prints", async (t) => {
  const box = sandbox(t);
  box.ok(MAKE_ODD_TREE);
  const sign = newSigningKey();
  await pack(["tree"], box.path("t"), forA(box, { sign, compress: true, meta: { build: "7" } }));
  await unpack(box.path("t"), box.path("out"), { ...asA, signer: sign });
  assert.deepEqual(snapshot(box.path("out/tree")), snapshot(box.path("tree")));
  assert.deepEqual(await all(list(box.path("t"))), box.json("estream list --json t"));
  assert.deepEqual(
    [await verify(box.bytes("t"), asA)],
    box.json("estream verify --json t -i ../a"),
  );
});

test("streams serve at both ends", async (t) => {
  const box = sandbox(t).write({ "d/a": "one", "d/b.log": "two", "d/c": "three" });
  const { readable, writable } = new TransformStream();
  const contents = collector();
  const results = await Promise.all([
    pack("d", writable, forA(box, { exclude: "*.log" })),
    unpack(readable, contents, asA),
  ]);
  assert.deepEqual(results, [
    { ok: true, files: 2, streams: 3, size: results[0].size },
    { ok: true, files: 2, streams: 2 },
  ]);
  assert.deepEqual([String(contents.bytes()), contents.writableEnded], ["onethree", true]);
});

test("failures are as safe as the commands'", async (t) => {
  const box = sandbox(t).write({ file: noise(100_000), notes: "precious" });
  await assert.rejects(pack("file", box.path("notes"), forA(box)), { code: "exists" });
  await pack("file", box.path("t"), forA(box));
  await assert.rejects(pack("missing", box.path("t"), forA(box)), { code: "io" });
  const damaged = flipBit(box.bytes("t"), 50_000);
  await assert.rejects(unpack(damaged, box.path("out"), asA), { code: "not-authentic" });
  await assert.rejects(unpack(bareArchive(["../x", ""]), box.path("out")), { code: "unsafe-path" });
  assert.deepEqual([box.ls(), box.read("notes")], [["file", "notes", "t"], "precious"]);

  const [archive, contents] = [collector(), collector()];
  await assert.rejects(pack("missing", archive, forA(box)), { code: "io" });
  assert.equal((await tryRead(archive.bytes())).code, "writer-error");
  await assert.rejects(unpack(damaged, contents, asA), { code: "not-authentic" });
  assert.deepEqual([contents.destroyed, contents.writableEnded], [true, false]);
});

test("wrong calls are usage errors", async (t) => {
  const box = sandbox(t).write({ file: "x" });
  const packings = [
    { recipients: undefined },
    { plainKey: true },
    { recipient: keys.a },
    { meta: ["k=v"] },
    { exclude: [1] },
    { signal: true },
  ];
  for (const options of packings)
    await assert.rejects(pack("file", box.path("t"), forA(box, options)), { code: "usage" });
  await assert.rejects(pack("file", box.path("t")), { code: "usage" });
  for (const options of [
    { maxSize: "1M" },
    { stripComponents: -1 },
    { force: true, keepExisting: true },
  ])
    await assert.rejects(unpack(bareArchive(["x", ""]), box.path("out"), options), {
      code: "usage",
    });
  assert.deepEqual(box.ls(), ["file"]);
});

test("warnings and progress go to the caller", async (t) => {
  const box = sandbox(t).write({ file: noise(5000) });
  box.ok("ln -s /etc link");
  const [warnings, steps] = [[], []];
  const hooks = {
    onWarning: (text) => warnings.push(text),
    onProgress: (step) => steps.push(step),
  };
  await pack(["file", "link"], box.path("t"), forA(box, hooks));
  assert.match(warnings.join("\n"), /^"[^"]*link" is a symlink[^\n]*$/);
  assert.deepEqual(steps.at(-1), { bytes: 5000, totalBytes: 5000, name: "link" });
});

test("a cancelled call rejects with the reason, and leaves nothing", async (t) => {
  const box = sandbox(t).write({ big: noise(8 << 20), "out/big": "old" });
  box.ok("estream pack big -r ../a.pub -o t; mkfifo fifo");
  const before = [box.ls(), box.bytes("t"), snapshot(box.path("out"))];
  const stalled = () => {
    const input = new PassThrough();
    input.write(box.bytes("t").subarray(0, 3 << 20));
    return input;
  };
  const calls = [
    (options) => pack("/dev/zero", box.path("t"), forA(box, { compress: true, ...options })),
    (options) => pack("fifo", box.path("t"), forA(box, options)),
    (options) => pack("big", box.path("fifo"), forA(box, options)),
    (options) => pack("big", new PassThrough(), forA(box, options)),
    (options) => pack([], box.path("t"), forA(box, { command: { x: "sleep 600" }, ...options })),
    (options) => unpack(stalled(), box.path("out"), { ...asA, force: true, ...options }),
    (options) => unpack(stalled(), box.path("new/out"), { ...asA, ...options }),
    (options) =>
      unpack(box.path("t"), new WritableStream({ write: () => new Promise(() => {}) }), {
        ...asA,
        ...options,
      }),
    (options) => verify(box.path("t"), { keys: () => new Promise(() => {}), ...options }),
    (options) => all(list(new ReadableStream(), options)),
  ];
  for (const call of calls) {
    for (const abort of [(now) => now(), (soon) => setTimeout(soon, 60)]) {
      const controller = new AbortController();
      const reason = new Error("enough");
      abort(() => controller.abort(reason));
      await assert.rejects(
        call({ signal: controller.signal }),
        (error) => error === reason,
        String(call),
      );
      assert.deepEqual([box.ls(), box.bytes("t"), snapshot(box.path("out"))], before);
    }
  }
});

test("an unpack that is cancelled while it moves files in puts the old ones back", async (t) => {
  // On this clock the merge lets other code run after every file.
  raceClock(t);
  const names = Array.from({ length: 300 }, (_, index) => `d/${String(index).padStart(4, "0")}`);
  const box = sandbox(t).write(Object.fromEntries(names.map((name) => [name, "old"])));
  const before = snapshot(box.path("d"));
  const controller = new AbortController();
  const watch = () => {
    if (names.filter((_, index) => index % 100 === 0).some((name) => box.read(name) === "new"))
      controller.abort();
    else setImmediate(watch);
  };
  watch();
  const archive = bareArchive(...names.map((name) => [name, "new"]));
  const options = { force: true, signal: controller.signal };
  await assert.rejects(unpack(archive, box.path("."), options), { name: "AbortError" });
  assert.deepEqual(snapshot(box.path("d")), before);
});

test("many calls run at once, and none takes a name that another has taken", async (t) => {
  const box = sandbox(t);
  const round = async (index) => {
    box.write({
      [`in${index}/file`]: noise(300_000 * index, index),
      [`in${index}/same`]: `${index}`,
    });
    await pack(`in${index}`, box.path(`${index}`), forA(box, { compress: index % 2 === 0 }));
    await unpack(box.path(`${index}`), box.path("out"), asA);
    assert.deepEqual(snapshot(box.path(`out/in${index}`)), snapshot(box.path(`in${index}`)));
  };
  const indices = [...Array(12).keys()];
  await Promise.all(indices.map(round));
  const rivals = indices.map((index) =>
    unpack(box.path(`${index}`), box.path("out"), { ...asA, stripComponents: 1 }),
  );
  const winners = (await Promise.allSettled(rivals)).filter(({ status }) => status === "fulfilled");
  assert.equal(winners.length, 1);
});

test("a refused call closes its streams", async () => {
  const calls = [
    (input, output) => unpack(input, output, { keys: "junk" }),
    (input, output) =>
      Promise.all([verify(input, { typo: 1 }), pack("x", output, { recipients: "junk" })]),
    (input, output) => all(list(input, { signer: "junk" })).finally(() => output.end()),
  ];
  for (const call of calls) {
    const [input, output] = [fs.createReadStream("no such file"), collector()];
    await assert.rejects(call(input, output), { name: "EstreamError" });
    await until(() => input.closed && output.closed);
  }
});

const APPLICATION = `
  import { list, pack, unpack, verify } from "estream";
  import { readFileSync } from "node:fs";
  import NodeRSA from "node-rsa";
  (async () => {
    const keys = new NodeRSA(readFileSync("../a", "utf8")).exportKey("openssh-private");
    const handlers = () => ["SIGINT", "SIGTERM", "SIGHUP"].flatMap((name) => process.listeners(name));
    const onProgress = () => handlers().length > 0 && process.exit(9);
    for (const checksum of ["xxh64", "xxh3"]) {
      await pack("d", checksum, { recipients: keys, checksum, compress: true, exclude: "*.{pem,key}", onProgress });
    }
    await pack("d", "age", { recipients: readFileSync("age.pub"), passphrase: "secret" });
    await verify("age", { passphrase: "secret" });
    await unpack("theirs", "out", { keys, patterns: "d/*", onProgress });
    for await (const { name } of list("xxh3")) if (name.endsWith("pem")) process.exit(8);
    if ((await verify("theirs")).decrypted > 0) process.exit(7);
  })();
`;

for (const [format, file] of Object.entries({ esm: "app.mjs", cjs: "app.cjs" })) {
  test(`bundled as ${format}, it prints nothing and takes no key from the environment`, (t) => {
    const box = sandbox(t, { cheapScrypt: true }).write({
      "d/big": noise(3 << 20),
      "d/text": "text ".repeat(999),
      "d/a.pem": "",
    });
    const stdin = { contents: APPLICATION, resolveDir: ROOT };
    const outfile = box.path(file);
    buildSync({ stdin, outfile, format, bundle: true, platform: "node", logLevel: "error" });
    box.ok("estream pack -z d -r ../a.pub -o theirs; estream keygen --type pq -o age; mv age pq");
    assert.equal(box.ok(`node ${file}`, { env: { ESTREAM_IDENTITY: privatePem(keys.a) } }), "");
    box.ok(
      "diff -r d out/d; estream verify xxh64 -i ../a; estream verify xxh3 -i ../a; estream verify age -i pq",
    );
  });
}

test("short jobs in a row let the event loop turn", async (t) => {
  const box = sandbox(t).write({ t: bareArchive(["x", "y"]) });
  // A clock on which one job is short, and a thousand are long.
  let seconds = process.uptime();
  t.mock.method(process, "uptime", () => seconds);
  await verify(box.path("t"));
  let turned = false;
  setImmediate(() => (turned = true));
  for (let round = 0; round < 1000 && !turned; round++) {
    await verify(box.path("t"));
    seconds += 0.001;
  }
  assert.ok(turned);
});
