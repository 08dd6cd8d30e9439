import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { test } from "node:test";
import { pack } from "../../dist/index.js";
import { keys } from "../support/keys.js";
import { once, refuse, scene } from "../support/s3-scene.js";
import { s3Server } from "../support/s3-server.js";
import { until } from "../support/sandbox.js";
import { vector } from "../support/vectors.js";

const server = s3Server();
const MiB = 1 << 20;
const OLD = vector("rsa");
const PACK = "estream pack big -r ../a.pub -o $B/a.estream";
const never = () => new Promise(() => {});

async function withOldObject(t) {
  const s = await scene(t, server);
  s.box.write({ big: randomBytes(20 * MiB) });
  await s.bucket.put("a.estream", OLD);
  return s;
}

test("parts are of one size, travel together, and are sent again when they are dropped", async (t) => {
  const s = await withOldObject(t);
  const dropOnce = once(() => ({ drop: true }));
  s.on({
    part: (request) => until(() => s.sent("part").length >= 3).then(() => dropOnce(request)),
    complete: async () => assert.deepEqual(await s.bucket.get("a.estream"), OLD),
  });
  await s.run(PACK);
  const sizes = s.sent("part").flatMap(({ status, sent }) => (status === 200 ? sent : []));
  assert.deepEqual([sizes.length, sizes.filter((size) => size === 8 * MiB).length], [3, 2]);
  await s.run("estream unpack $B/a.estream -i ../a -O | cmp - big");
});

test("a small archive takes one request, under any key, and a pipe's parts allow 500 GiB", async (t) => {
  const s = await scene(t, server);
  const key = "a b/ü+%41?#&.estream";
  await s.run(`echo hi | estream pack -r ../a.pub --force -o "$B/${key}"`);
  assert.equal(s.wire.requests.length, 1);
  s.box.write({ copy: await s.bucket.get(key) });
  await s.run("head -c 60M /dev/zero | estream pack -r ../a.pub -o $B/piped.estream");
  assert.equal(
    Math.max(...s.sent("part").map(({ sent }) => sent)),
    Math.ceil((500 * 2 ** 30) / 10_000),
  );
  await s.run(
    "estream rekey copy -i ../a -r ../b.pub -o $B/b.estream",
    0,
    /1 archive before, and 0 after/,
  );
  await s.run(
    "estream rekey $B/b.estream -i ../b -r ../c.pub -o $B/b.estream",
    1,
    /it is the input/,
  );
  assert.equal((await s.run("estream unpack $B/b.estream -i ../b -O")).stdout, "hi\n");
});

test("-o replaces only an archive or an empty object, unless forced", async (t) => {
  const s = await scene(t, server);
  const to = (target) => `echo hi | estream pack -r ../a.pub -o ${target}`;
  await s.bucket.put("notes", "my notes");
  await s.bucket.put("empty", Buffer.alloc(0));
  await s.run(to("$B/notes"), 1, /exists, and is not an archive/);
  await s.holds("notes", Buffer.from("my notes"));
  await s.run(`${to("$B/empty")}; ${to("$B/notes --force")}; estream verify -q $B/empty $B/notes`);
  await s.run(to("$B/folder/"), 1, /names a prefix/);
  await s.run(to("$B-missing/a"), 1, /no such bucket/);
  await s.run(to(`'${s.wire.url}/a?secret'`), 2, /\/a": the only URLs that can be written are s3/);
  s.on({ GET: () => refuse(403, "AccessDenied") });
  await s.run(to("$B/new"), 1, /access is denied\n.*--force /);
});

test("a failure aborts the upload, and leaves the old object", async (t) => {
  const s = await withOldObject(t);
  const fails = async (...words) => (await s.run(...words), s.holds("a.estream", OLD));
  await fails(
    "estream pack --command 'x=cat big big big; exit 7' -r ../a.pub -o $B/a.estream",
    1,
    /exited with 7/,
  );
  assert.equal(s.sent("abort").length, 1);
  await fails(
    `${PACK} --max-upload-size 12M`,
    1,
    /upload limit of 12,582,912 bytes\n.*--max-upload-size/,
  );
  await fails(`${PACK} --max-upload-size 50T`, 2, /--max-upload-size must be/);
  s.on({ part: once(() => refuse(403, "AccessDenied")) });
  await fails(PACK, 1, /cannot write .*access is denied/);
  s.on({ complete: () => refuse(400, "InvalidPart") });
  await fails(PACK, 1, /InvalidPart/);
  s.on({ part: () => refuse(403, "AccessDenied"), abort: () => refuse(403, "AccessDenied") });
  await s.run(PACK, 1, /cannot abort the upload .*its parts take up space/);
});

test("a lost answer to the last request is no failure", async (t) => {
  const s = await withOldObject(t);
  s.on({ complete: once(() => ({ loseAnswer: true })) });
  await s.run(`${PACK}; estream verify -q $B/a.estream -i ../a`);
});

for (const [signal, during] of [
  ["SIGINT", "part"],
  ["SIGTERM", "create"],
]) {
  test(`${signal} during "${during}" aborts the upload, and leaves the old object`, async (t) => {
    const s = await withOldObject(t);
    const child = s.box.start(PACK, s.env);
    const pause = () => new Promise((resolve) => setTimeout(resolve, 300));
    s.on({ [during]: once(() => (child.kill(signal), during === "part" ? never() : pause())) });
    assert.deepEqual(await child.ended, { status: signal, stderr: "" });
    assert.equal(s.sent("abort").length, 1);
    await s.holds("a.estream", OLD);
  });
}

test("a signal does not wait for ever for a silent server", async (t) => {
  const s = await withOldObject(t);
  const child = s.box.start(PACK, s.env);
  s.on({ part: once(() => (child.kill("SIGTERM"), never())), abort: never });
  const { status, stderr } = await child.ended;
  assert.equal(status, "SIGTERM");
  assert.match(stderr, /did not answer in time; its parts take up space until the upload "/);
});

test("the library writes to a URL object, and cancelling aborts the upload", async (t) => {
  const s = await withOldObject(t);
  Object.assign(process.env, s.wire.env);
  t.after(() => Object.assign(process.env, server.env));
  const [url, cancel] = [new URL(`${s.env.B}/a.estream`), new AbortController()];
  const options = { recipients: keys.a, directory: s.box.path(".") };
  s.on({ part: once(() => (cancel.abort(new Error("enough")), never())) });
  await assert.rejects(pack("big", url, { ...options, signal: cancel.signal }), /enough/);
  await s.holds("a.estream", OLD);
  const { size, ...result } = await pack("big", url, options);
  assert.deepEqual(result, { ok: true, files: 1, streams: 1 });
  assert.equal((await s.bucket.get("a.estream")).length, size);
  await s.run("estream unpack $B/a.estream -i ../a -O | cmp - big");
});
