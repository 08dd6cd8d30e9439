// What must hold for reading from any server. The tests run it against mocks and against a real one.
import assert from "node:assert/strict";
import test from "node:test";
import { list, unpack, verify } from "estream";
import { build, collector } from "./archives.js";
import { stopClock } from "./clock.js";
import { flipBit, noise } from "./data.js";
import { keys, privatePem, publicPem } from "./keys.js";
import { QUICK } from "./limits.js";
import { runAsync } from "./relay.js";
import { sandbox } from "./sandbox.js";

const FILE_SIZE = 300_000;
export const NAMES = Array.from({ length: 12 }, (_, number) => `file${number}`);
export const content = (name, seed = "") => noise(FILE_SIZE, name + seed);
export const withKey = { keys: privatePem(keys.a) };

export function sampleArchive(seed, options) {
  const fill = async (writer) => {
    await writer.addKey(publicPem(keys.a));
    for (const name of NAMES) await writer.addStream(name, content(name, seed));
  };
  return build(fill, { index: true, ...options });
}

export const archive = await sampleArchive();
const everything = Buffer.concat(NAMES.map((name) => content(name)));

let large;
let packed;
export const largeContent = () => (large ??= noise((QUICK ? 20 : 32) << 20));
export const largeArchive = () =>
  (packed ??= build((writer) => writer.addStream("large", largeContent(), { encrypt: false })));

/**
 * Returns a relay's hook under which the reader seems to wait a second for its first range. `passTime` comes
 * from `stopClock`. The later requests are left to `hook`.
 */
export const slowStart = (passTime, hook) => (request, number) =>
  number === 2 ? passTime(1) : number > 2 && hook?.(request, number);

export async function contents(url, options) {
  const output = collector();
  await unpack(url, output, { ...withKey, ...options });
  return output.bytes();
}

export async function readsWhole(url) {
  assert.ok((await contents(url)).equals(everything));
}

export async function names(url, options) {
  const found = [];
  for await (const { name } of list(url, options)) found.push(name);
  return found;
}

export function setVariables(t, variables) {
  const before = { ...process.env };
  Object.assign(process.env, variables);
  t.after(() => {
    for (const name of Object.keys(variables)) delete process.env[name];
    Object.assign(process.env, before);
  });
}

/** `start(t)` gives a `url`, the `relay` behind it, and `put(bytes)`, which stores the archive there. */
export function testReading(kind, start) {
  const check = (title, run, bytes = archive) =>
    test(`${kind}: ${title}`, async (t) => {
      const place = await start(t);
      setVariables(t, place.relay.env);
      await place.put(bytes);
      await run(place, t);
    });

  check("a listing and one file take few requests and few bytes", async ({ url, relay }, t) => {
    // A download that seems slow is split into more requests, so tests that count them stop the clock.
    stopClock(t);
    assert.deepEqual(await names(url), NAMES);
    assert.equal(relay.requests.length, 2);
    relay.reset();
    assert.ok((await contents(url, { patterns: ["file5"] })).equals(content("file5")));
    assert.equal(relay.requests.length, 3);
    assert.ok(relay.bytes() < FILE_SIZE + 400_000);
    relay.reset();
    const neighbours = await contents(url, { patterns: ["file[3-6]"] });
    assert.ok(neighbours.equals(everything.subarray(3 * FILE_SIZE, 7 * FILE_SIZE)));
    assert.equal(relay.requests.length, 3);
  });

  check("a large index costs one more request", async ({ url, relay, put }, t) => {
    stopClock(t);
    const many = Array.from({ length: 3000 }, (_, seed) => noise(90, seed).toString("hex"));
    const fill = async (writer) => {
      await writer.addKey(publicPem(keys.a));
      for (const name of many) await writer.addStream(name, name);
    };
    await put(await build(fill, { index: true }));
    assert.equal(String(await contents(url, { patterns: [many[1500]] })), many[1500]);
    assert.equal(relay.requests.length, 4);
  });

  check("a whole read moves each byte once, with progress", async ({ url, relay }, t) => {
    stopClock(t);
    let last;
    const result = await verify(url, { ...withKey, onProgress: (progress) => (last = progress) });
    assert.equal(result.decrypted, NAMES.length);
    assert.deepEqual([relay.requests.length, relay.bytes()], [2, archive.length]);
    assert.deepEqual([last.bytes, last.totalBytes], [archive.length, archive.length]);
  });

  check("with no index, it streams", async ({ url, relay, put }, t) => {
    stopClock(t);
    const unindexed = await sampleArchive("", { index: false });
    await put(unindexed);
    assert.deepEqual(await names(url), NAMES);
    assert.deepEqual([relay.requests.length, relay.bytes()], [2, unindexed.length]);
  });

  check("an empty or cut archive fails as a file would", async ({ url, put }) => {
    for (const length of [0, 100, archive.length - 1]) {
      const bytes = archive.subarray(0, length);
      await put(bytes);
      const { code, offset } = await verify(bytes).catch((error) => error);
      await assert.rejects(verify(url), { code, offset });
    }
  });

  check("a salvage keeps what is whole", async ({ url, put }, t) => {
    await put(flipBit(archive, 4.5 * FILE_SIZE));
    const box = sandbox(t);
    await assert.rejects(unpack(url, box.path("out"), { ...withKey, salvage: true }));
    assert.deepEqual(box.ls("out"), NAMES.toSpliced(4, 1).sort());
  });

  check("a dropped or stalled connection resumes where it stopped", async ({ url, relay }, t) => {
    stopClock(t);
    relay.hook = () => ({ cutAfter: 200_000 });
    await readsWhole(url);
    assert.ok(relay.requests.length > 15 && relay.bytes() < 1.5 * archive.length);

    setVariables(t, { ESTREAM_TIMEOUT: "0.5" });
    const faults = [{ drop: true }, { stallAfter: 9 }, {}, { stallAfter: 999_999 }, { drop: true }];
    relay.hook = () => faults.shift();
    await readsWhole(url);
    assert.deepEqual(faults, []);
  });

  check("it gives up on a connection that gains nothing", async ({ url, relay }, t) => {
    setVariables(t, { ESTREAM_RETRY_TIME: "0.2" });
    relay.hook = (_, number) => number > 1 && { cutAfter: 10 };
    await assert.rejects(verify(url), {
      code: "io",
      reason: "unreachable",
      message: /at byte \d+, with no progress/,
      hint: /ESTREAM_RETRY_TIME/,
    });
  });

  check(
    "a slow connection is joined by others, and all are of one version",
    async ({ url, relay, put }, t) => {
      const passTime = stopClock(t);
      await put(await largeArchive());
      relay.hook = slowStart(passTime);
      assert.ok((await contents(url)).equals(largeContent()));
      assert.ok(relay.requests.length > 5 && relay.requests.length < 20);

      relay.reset();
      relay.hook = slowStart(passTime, () => ({ cutAfter: 1_500_000 }));
      assert.ok((await contents(url)).equals(largeContent()));

      relay.reset();
      relay.hook = slowStart(passTime, (_, number) => number === 4 && put(archive));
      await assert.rejects(contents(url), { code: "io", message: /changed while it was being/ });
    },
  );

  check("two versions are never joined", async ({ url, relay, put }, t) => {
    stopClock(t);
    const sameSize = await sampleArchive("other");
    for (const next of [sameSize, archive.subarray(0, 1000)]) {
      for (const changeAt of [2, 3]) {
        await put(archive);
        relay.reset();
        relay.hook = async (_, number) => {
          if (number === changeAt) await put(next);
          return { cutAfter: 500_000 };
        };
        await assert.rejects(contents(url), { code: "io", message: /changed while it was being/ });
      }
    }
  });

  check("a signal ends a request that hangs", async ({ url, relay }) => {
    for (const hangAt of [1, 2]) {
      const stop = new AbortController();
      relay.reset();
      relay.hook = (_, number) =>
        number === hangAt && new Promise(() => stop.abort(new Error("enough")));
      await assert.rejects(verify(url, { signal: stop.signal }), /enough/);
    }
  });

  check("the commands read it, and end", async ({ url, relay }, t) => {
    const box = sandbox(t);
    const line = `estream list "$AT" | wc -l
      estream unpack "$AT" file7 -i ../a -C out
      estream debug --json "$AT" | tail -n 1`;
    const result = await runAsync(box, line, { ...relay.env, AT: url.href });
    assert.deepEqual(result, { status: 0, stderr: "", stdout: result.stdout });
    assert.match(result.stdout, /^ *12\n\{"ok":true\}\n$/);
    assert.ok(box.bytes("out/file7").equals(content("file7")));
  });
}
