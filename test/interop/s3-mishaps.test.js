import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { randomBytes } from "node:crypto";
import { test } from "node:test";
import { setTimeout } from "node:timers/promises";
import { build } from "../support/archives.js";
import { keys } from "../support/keys.js";
import { runAsync, s3Environment, serve } from "../support/relay.js";
import { once, refuse, scene } from "../support/s3-scene.js";
import { sandbox, until } from "../support/sandbox.js";
import { s3Server } from "../support/s3-server.js";

const server = s3Server();
const { s3 } = server;
const Key = "a.estream";
const REKEY = `estream rekey --in-place $B/${Key} -i ../a -r ../b.pub`;
const OPENS = `estream verify -q $B/${Key} -i ../b`;
const REKEYED = /opens 1 archive before, and 0 after/;
const IN_DOUBT = /may or may not have been written/;
/** Shortens the repeats, and the pauses between looks for an object that is in doubt. */
const BRIEFLY = "ESTREAM_TIMEOUT=1 ESTREAM_RETRY_TIME=0.2";

const page = (status, body) => ({ answer: { status, body } });

/** A scene with one archive for the key a. The default size lets the server copy most of it. */
async function withArchive(t, size = 11 << 20) {
  const s = await scene(t, server);
  s.box.write({ big: randomBytes(size) }).ok("estream pack big -r ../a.pub -o old");
  const old = s.box.bytes("old");
  const reset = () => s.bucket.put(Key, old, { ACL: "public-read", Tagging: "keep=1" });
  await reset();
  return { ...s, old, reset, address: { Bucket: s.Bucket, Key } };
}

test("an upload is not aborted while the server may be completing it", async (t) => {
  const s = await withArchive(t);
  // Ceph's answer to a completion that a gateway has sent again.
  const busy = refuse(500, "InternalError");
  const pages = [408, 499, 500, 503, 504, 524].map((status) => page(status, "<html>late</html>"));
  for (const lost of [
    { drop: true },
    page(503, ""),
    ...pages,
    busy,
    refuse(200, "InternalError"),
  ]) {
    const first = once(() => lost);
    s.on({ complete: () => first() ?? refuse(503, "SlowDown") });
    const { stderr } = await s.run(`${BRIEFLY} ${REKEY}`, 1, IN_DOUBT);
    assert.match(stderr, /may be completing it; its parts take up space[^]*the tags "keep=1"/);
    assert.deepEqual(s.sent("abort"), []);
  }
});

test("a 200 that is not the server's receipt is no success", async (t) => {
  const error = `${refuse(200, "InternalError").answer.body}\n`;
  for (const [size, last, body] of [
    [11 << 20, "complete", error],
    [11 << 20, "complete", "<html><body>welcome</body></html>"],
    [100, "PUT", "<html><body>welcome</body></html>"],
    [100, "PUT", ""],
  ]) {
    const s = await withArchive(t, size);
    // A page that is served from a bucket has such an ETag.
    const answer = { status: 200, body, headers: { etag: `"${"0a".repeat(16)}"` } };
    s.on({ [last]: () => ({ answer }) });
    await s.run(`${BRIEFLY} ${REKEY}`, 1, IN_DOUBT);
    assert.deepEqual(s.sent("abort"), []);
  }
});

test("a receipt need not have an MD5 for its ETag", async (t) => {
  const s = await scene(t, server);
  const opaque = () => ({ editHeaders: (headers) => (headers.etag = '"0x8DC1A2B3C4D5E6F"') });
  const weak = () => ({ editHeaders: (headers) => (headers.etag = 'W/"0x8DC1A2B3C4D5E6F"') });
  const notYet = once(() => refuse(404, "NotFound"));
  const writeOnly = () => refuse(403, "AccessDenied");
  for (const HEAD of [opaque, weak, () => notYet() ?? opaque(), writeOnly]) {
    s.on({ PUT: opaque, HEAD });
    await s.run(`echo hi | estream pack -r ../b.pub -o $B/${Key}; ${OPENS}`);
  }
});

test("a page is no receipt, even where the object cannot be looked at", async (t) => {
  const s = await scene(t, server);
  const answer = { status: 200, body: "<html>log in</html>", headers: { etag: '"page"' } };
  s.on({ PUT: () => ({ answer }), HEAD: () => refuse(403, "AccessDenied") });
  await s.run(`echo hi | estream pack -r ../b.pub -o $B/${Key}`, 1, IN_DOUBT);
});

test("a server that gives one page for every request has stored nothing", async (t) => {
  const answer = (_, response) =>
    response.writeHead(200, { etag: '"page"', "content-length": 0 }).end();
  const { url } = await serve(t, answer);
  const line = `echo hi | ${BRIEFLY} estream pack -r ../a.pub --force -o s3://b/k`;
  const { status, stderr } = await runAsync(sandbox(t), line, s3Environment(url));
  assert.equal(status, 1);
  assert.match(stderr, IN_DOUBT);
});

test("an upload in doubt is not followed by another", async (t) => {
  const s = await withArchive(t);
  const first = once(() => ({ drop: true }));
  s.on({ complete: () => first() ?? refuse(400, "InvalidPart") });
  await s.run(`${BRIEFLY} ${REKEY}`, 1, IN_DOUBT);
  assert.deepEqual([s.sent("create").length, s.sent("abort").length], [1, 0]);
});

test("the old tags and grants are not put on another writer's object", async (t) => {
  const s = await withArchive(t);
  const other = Buffer.from("private");
  let written;
  const overwrite = async () => {
    if (s.sent("complete").length > 0) await (written ??= s.bucket.put(Key, other));
  };
  s.on({ "GET tagging": overwrite, "GET acl": overwrite });
  await s.run(REKEY, 1, /may have lost its tags .*another object has since taken its place/);
  assert.deepEqual([...s.sent("PUT tagging"), ...s.sent("PUT acl")], []);
  await s.holds(Key, other);
});

test("a completion is not sent again over a write made meanwhile", async (t) => {
  const s = await withArchive(t);
  const other = Buffer.from("newer");
  s.on({ complete: once(() => s.bucket.put(Key, other).then(() => refuse(503, "SlowDown"))) });
  await s.run(REKEY, 1, /changed while it was being rekeyed/);
  await s.holds(Key, other);
});

test("a refused completion fails and is aborted, even over an object with the same bytes", async (t) => {
  const s = await withArchive(t);
  // With nothing to change, each copy has the same bytes.
  const copy = `estream rekey -q old -i ../a -r ../a.pub -o $B/${Key}`;
  await s.run(copy);
  s.on({ complete: () => refuse(403, "AccessDenied") });
  await s.run(copy, 1, /access is denied/);
  await s.holds(Key, s.old);
});

test("a request that was never sent leaves no doubt", async (t) => {
  const box = sandbox(t);
  const { server: closed, url } = await serve(t, assert.fail);
  closed.close();
  const line = "echo hi | estream pack -r ../a.pub --force -o s3://b/k";
  const { stderr } = await runAsync(box, line, s3Environment(url));
  assert.match(stderr, /connection refused\n.*check the address/);
});

test("a signal during a completion warns at once, and prints what was held back", async (t) => {
  const s = await withArchive(t);
  await s.bucket.put("b.estream", Buffer.from("not an archive"));
  for (const [target, held] of [
    [Key, /^/],
    ["", /error: .*b\.estream/],
  ]) {
    s.wire.reset();
    s.on({ complete: () => new Promise(() => {}) });
    const child = s.box.start(REKEY.replace(Key, target), s.env);
    await until(() => s.sent("complete").length > 0);
    // The second signal ends the wait for the server.
    child.stderr.once("data", () => child.kill("SIGTERM"));
    child.kill("SIGTERM");
    const { stderr } = await child.ended;
    assert.match(stderr, /may still write or replace .*do not abort its upload yet/);
    assert.match(stderr, held);
    assert.doesNotMatch(stderr, /did not answer in time/);
    assert.deepEqual(s.sent("abort"), []);
  }
});

test("a dry run reads the content where the real run would", async (t) => {
  const s = await scene(t, server);
  const withLateKey = async (writer) => {
    for (const name of ["early", "late"]) {
      await writer.addKey(keys.a);
      await writer.addStream(name, randomBytes(6 << 20));
    }
  };
  await s.bucket.put(Key, await build(withLateKey, { index: true }));
  assert.doesNotMatch((await s.run(`${REKEY} -q --dry-run`)).stdout, /content not read/);
});

test("a completion that ends after its connection was lost is a success", async (t) => {
  const s = await withArchive(t);
  const completeLate = async () => {
    const UploadId = new URL(s.sent("complete")[0].url, s.wire.url).searchParams.get("uploadId");
    const upload = { ...s.address, UploadId };
    const { Parts } = await s3.listParts(upload);
    await s3.completeMultipartUpload({ ...upload, MultipartUpload: { Parts } });
  };
  let looks = 0;
  s.on({
    complete: () => ({ drop: true }),
    HEAD: async () =>
      void (s.sent("complete").length > 0 && ++looks === 2 && (await completeLate())),
  });
  await s.run(`${REKEY}; ${OPENS}`, 0, REKEYED);
  assert.deepEqual(s.sent("abort"), []);
  assert.deepEqual((await s3.getObjectTagging(s.address)).TagSet, [{ Key: "keep", Value: "1" }]);
});

test("a rekey whose last request a gateway sent twice is a success", async (t) => {
  for (const [size, last, secondAnswer] of [
    [11 << 20, "complete", refuse(404, "NoSuchUpload")],
    [100, "PUT", refuse(412, "PreconditionFailed")],
  ]) {
    const s = await withArchive(t, size);
    // The server acts on the first copy, but only its answer to the second comes back.
    s.on({ [last]: () => ({ replaceAnswer: secondAnswer.answer }) });
    await s.run(`${REKEY}; ${OPENS}`, 0, REKEYED);
    assert.deepEqual([s.sent(last).length, s.sent("abort").length], [1, 0]);
    assert.deepEqual((await s3.getObjectTagging(s.address)).TagSet, [{ Key: "keep", Value: "1" }]);
  }
});

test("after a signal, it still says what is left behind or lost", async (t) => {
  const s = await withArchive(t);
  const denied = () => refuse(403, "AccessDenied");
  for (const [during, refused, warning] of [
    ["part", "abort", /cannot abort the upload .*its parts take up space/],
    ["complete", "PUT tagging", /was replaced, but may have lost its tags .*keep/],
  ]) {
    const interrupt = () => (process.kill(Number(s.box.read("pid")), "SIGTERM"), setTimeout(200));
    s.on({ [during]: interrupt, [refused]: denied });
    await s.run(`${REKEY} & echo $! > pid; wait $!`, 143, warning);
  }
});

test("tags, grants and locks that change meanwhile are not undone", async (t) => {
  const s = await withArchive(t);
  const Tagging = { TagSet: [{ Key: "keep", Value: "2" }] };
  let extra;
  for (const change of [
    () => s3.putObjectTagging({ ...s.address, Tagging }),
    () => s3.putObjectAcl({ ...s.address, ACL: "private" }),
    () => (extra = { "x-amz-object-lock-legal-hold": "ON" }),
  ]) {
    // Unlike Ceph, AWS keeps the object's date through such a change.
    const date = { "last-modified": new Date(0).toUTCString() };
    s.on({
      HEAD: () => ({ editHeaders: (headers) => Object.assign(headers, date, extra) }),
      part: async () => void (await change()),
    });
    await s.run(REKEY, 1, /changed while it was being rekeyed/);
    await s.holds(Key, s.old);
    await s.reset();
  }
});

test("headers that are not ASCII keep their bytes, or nothing is replaced", async (t) => {
  for (const size of [100, 11 << 20]) {
    const s = await withArchive(t, size);
    // The SDK cannot sign such headers.
    const curl = (input, ...words) =>
      execFileSync(
        "curl",
        [
          ...["-sSf", "--noproxy", "*", "--aws-sigv4", "aws:amz:us-east-1:s3"],
          ...["-u", "testaccess:testsecret", "-H", "x-amz-content-sha256: UNSIGNED-PAYLOAD"],
          ...[...words, `${server.endpoint}/${s.Bucket}/${Key}`],
        ],
        { input, cwd: s.box.path(".") },
      );
    const put = (headers) => curl(headers, "-H", "@-", "-T", "old");
    // The relay would change their bytes.
    const direct = `AWS_ENDPOINT_URL=${server.endpoint} ${REKEY}`;
    const header = "x-amz-meta-note: Grüße 日本";
    put(header);
    await s.run(`${direct}; ${OPENS}`, 0, REKEYED);
    assert.ok(curl("", "-I").includes(`${header}\r\n`));

    put('Content-Disposition: inline; filename="für"');
    await s.run(direct, 1, /will not replace .*Content-Disposition/);
    put(Buffer.from("Cache-Control: für", "latin1"));
    await s.run(direct, 1, /will not replace .*not UTF-8/);
    await s.holds(Key, s.old);
  }
});

test("under AWS_CA_BUNDLE, the hint for a certificate names that setting", async (t) => {
  const box = sandbox(t);
  box.ok(`for name in own other; do
    openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout $name.key -out $name \
      -subj /CN=$name -addext subjectAltName=IP:127.0.0.1 2>/dev/null; done`);
  const { url } = await serve(t, assert.fail, { key: box.read("own.key"), cert: box.read("own") });
  const env = { ...s3Environment(url), AWS_CA_BUNDLE: "other", NODE_EXTRA_CA_CERTS: "own" };
  for (const line of ["list s3://b/k", "pack own -r ../a.pub --force -o s3://b/k"]) {
    const { stderr } = await runAsync(box, `estream ${line}`, env);
    assert.match(stderr, /not trusted[^]*AWS_CA_BUNDLE, as only "other" is trusted/);
  }
});
