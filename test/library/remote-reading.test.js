import assert from "node:assert/strict";
import { createPublicKey } from "node:crypto";
import { Writable } from "node:stream";
import test from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { inspect } from "node:util";
import { info, unpack, verify } from "estream";
import { build } from "../support/archives.js";
import { stopClock } from "../support/clock.js";
import { flipBit, noise } from "../support/data.js";
import { fileServer } from "../support/file-server.js";
import { keys } from "../support/keys.js";
import { relay as startRelay, serve } from "../support/relay.js";
import {
  archive,
  content,
  contents,
  largeArchive,
  largeContent,
  NAMES,
  names,
  readsWhole,
  sampleArchive,
  setVariables,
  slowStart,
  testReading,
} from "../support/remote-reading.js";
import { until } from "../support/sandbox.js";

async function place(t, options) {
  const files = new Map([["/bucket/key", archive]]);
  const relay = await startRelay(t, (await fileServer(t, files, options)).url);
  const put = (bytes) => files.set("/bucket/key", bytes);
  return { relay, put, url: new URL(`${relay.url}/bucket/key`) };
}

async function ready(t, options) {
  const found = await place(t, options);
  setVariables(t, found.relay.env);
  return found;
}

const OBJECT = new URL("s3://bucket/key");
const redirect = (location) => ({ answer: { status: 302, headers: { location } } });
const noEtag = (headers) => delete headers.etag;

testReading("http", place);
testReading("s3", async (t) => ({ ...(await place(t)), url: OBJECT }));

test("only a URL object is remote, and only of the schemes we know", async (t) => {
  const { url, relay } = await ready(t);
  for (const path of [url.href, OBJECT.href])
    await assert.rejects(verify(path), { code: "io", message: /no such file or directory/ });
  const refused = ["file:///a", "s3://b/k?x", "s3://b/k#", "s3://b/100%", "s3://u:hush@b/k"];
  for (const text of refused) {
    const error = await verify(new URL(text)).catch((thrown) => thrown);
    assert.equal(error.code, "usage", text);
    assert.doesNotMatch(error.message, /hush/);
  }
  assert.deepEqual(relay.requests, []);
});

test("a server that ignores ranges is streamed, and resumed by passing over bytes", async (t) => {
  const { url, relay, put } = await ready(t);
  relay.hook = () => ({ ignoreRange: true });
  assert.deepEqual(await names(url), NAMES);
  assert.ok((await contents(url, { patterns: ["file5"] })).equals(content("file5")));
  for (const firstIgnored of [1, 2]) {
    relay.reset();
    relay.hook = (_, number) => ({
      ignoreRange: number >= firstIgnored,
      cutAfter: number * 900_000,
    });
    await readsWhole(url);
  }
  const other = await sampleArchive("other");
  relay.reset();
  relay.hook = (_, number) => (number > 1 && put(other), { ignoreRange: true, cutAfter: 900_000 });
  await assert.rejects(contents(url), /changed while/);
});

test("servers with no suffix ranges, or short ranges, still give one file cheaply", async (t) => {
  stopClock(t);
  for (const options of [{ suffixes: "refused" }, { suffixes: "ignored" }, { maxRange: 200_000 }]) {
    const { url, relay } = await ready(t, options);
    assert.ok((await contents(url, { patterns: ["file5"] })).equals(content("file5")));
    assert.ok(relay.requests.length <= 5);
    assert.equal(relay.requests.at(-1).status, 206);
    await readsWhole(url);
  }
});

test("with no sure way to tell versions apart, all bytes come from one answer", async (t) => {
  const { url, relay } = await ready(t);
  stopClock(t);
  const modified = (ago) => (headers) => {
    noEtag(headers);
    headers["last-modified"] = new Date(ago).toUTCString();
  };
  const weak = (headers) => (headers.etag = `W/${headers.etag}`);
  const noLength = (headers) => noEtag(headers) && delete headers["content-length"];
  for (const editHeaders of [noEtag, weak, noLength, modified(Date.now())]) {
    relay.hook = () => ({ editHeaders });
    await readsWhole(url);
    relay.reset();
    relay.hook = () => ({ editHeaders, cutAfter: 500_000 });
    await assert.rejects(contents(url), { code: "io", hint: /no ETag or date/ });
    assert.equal(relay.requests.length, 2);
  }
  relay.hook = () => ({ editHeaders: modified(0), cutAfter: 500_000 });
  await readsWhole(url);
});

test("ranges are open side by side, up to a limit for the whole process", async (t) => {
  const { url, relay, put } = await ready(t);
  const passTime = stopClock(t);
  put(await build((writer) => writer.addStream("a", Buffer.alloc(100 << 20), { encrypt: false })));
  // From 48 MiB on, no piece is answered, so each reader asks for all that it may.
  const startOf = ({ headers }) => Number(/=(\d*)/.exec(headers.range)[1]);
  const lengthOf = (request) => request.headers.range.split("-")[1] - startOf(request) + 1;
  const held = [];
  const stop = new AbortController();
  relay.hook = (request) => {
    if (request.headers.range.startsWith("bytes=0-")) return passTime(1);
    if (startOf(request) < 48 << 20 || lengthOf(request) !== 2 << 20) return;
    held.push(request);
    return new Promise(() => {});
  };
  const readers = Promise.allSettled([1, 2, 3].map(() => verify(url, { signal: stop.signal })));
  await until(() => held.length >= 12);
  // Any request that was made with those twelve reaches the relay before a later one is answered.
  await (await fetch(url, { headers: { range: "bytes=1-1" } })).arrayBuffer();
  stop.abort(new Error("enough"));
  await readers;
  assert.equal(held.length, 12);

  // Those that were cancelled have given their share back.
  put(await largeArchive());
  relay.reset();
  relay.hook = slowStart(passTime);
  await verify(url);
  assert.ok(relay.requests.length > 5);
});

test("a server that refuses further ranges is read on one connection", async (t) => {
  const { url, relay, put } = await ready(t);
  const passTime = stopClock(t);
  setVariables(t, { ESTREAM_RETRY_TIME: "0" });
  const bytes = await largeArchive();
  put(bytes);
  const toTheEnd = ({ headers }) => headers.range.endsWith(`-${bytes.length - (256 << 10) - 1}`);
  for (const refusal of [
    { answer: { status: 503 } },
    { answer: { status: 403 } },
    { ignoreRange: true },
  ]) {
    relay.reset();
    relay.hook = slowStart(passTime, (request) => !toTheEnd(request) && refusal);
    assert.ok((await contents(url)).equals(largeContent()));
    assert.ok(relay.requests.length > 3 && relay.requests.length < 20);
  }
});

test("a signed URL keeps the connection that it has, as it may expire", async (t) => {
  const { url, relay, put } = await ready(t);
  const passTime = stopClock(t);
  put(await largeArchive());
  relay.hook = slowStart(passTime, () => ({ answer: { status: 403 } }));
  assert.ok((await contents(new URL("?Signature=x", url))).equals(largeContent()));
  assert.equal(relay.requests.length, 2);
});

test("a reader that stops early starts no further ranges", async (t) => {
  const { url, relay, put } = await ready(t);
  const passTime = stopClock(t);
  put(
    flipBit(
      await build(async (writer) => {
        await writer.addStream("damaged", noise(100_000), { encrypt: false });
        await writer.addStream("large", largeContent(), { encrypt: false });
      }),
      50_000,
    ),
  );
  relay.hook = slowStart(passTime);
  await assert.rejects(contents(url), { code: "checksum" });
  assert.equal(relay.requests.length, 2);
});

test("with many data keys, the index costs little more than a scan", async (t) => {
  const { url, relay, put } = await ready(t);
  stopClock(t);
  const [ours, theirs] = [keys.a, keys.b].map((key) => createPublicKey(key));
  for (const [count, size, maxRequests] of [
    [400, 10_000, 6],
    [60, 300_000, 9],
  ]) {
    const fill = async (writer) => {
      for (let number = 0; number < count; number++) {
        await writer.addKey(number === 30 ? ours : theirs);
        await writer.addStream(`file${number}`, noise(size, number));
      }
    };
    const bytes = await build(fill, { index: true });
    put(bytes);
    const reads = [
      async () =>
        assert.ok((await contents(url, { patterns: ["file30"] })).equals(noise(size, 30))),
      async () => assert.equal((await names(url)).length, count),
      () => info(url),
    ];
    for (const read of reads) {
      relay.reset();
      await read();
      assert.ok(relay.requests.length <= maxRequests, `${relay.requests.length} requests`);
      assert.ok(relay.bytes() < 1.1 * bytes.length, `${relay.bytes()} bytes`);
    }
  }
});

test("a web server's trouble is waited out, for as long as it asks", async (t) => {
  const { url, relay } = await ready(t);
  setVariables(t, { ESTREAM_RETRY_TIME: "" });
  const busy = (status, headers) => ({ answer: { status, headers } });
  const faults = [
    busy(503),
    { drop: true },
    {},
    busy(429),
    busy(500),
    { cutAfter: 99_999 },
    busy(502),
  ];
  relay.hook = () => faults.shift();
  await readsWhole(url);
  assert.deepEqual(faults, []);

  // The first repeat is otherwise at once, and unannounced.
  for (const busyAt of [1, 2]) {
    const stop = new AbortController();
    const onWarning = (message) => stop.abort(new Error(message));
    relay.reset();
    relay.hook = (_, number) => number === busyAt && busy(429, { "retry-after": "200" });
    await assert.rejects(verify(url, { onWarning, signal: stop.signal }), /HTTP 429\); waiting/);
    assert.equal(relay.requests.length, busyAt);
  }
});

test("a web server's failures have a reason", async (t) => {
  const { url, relay } = await ready(t);
  setVariables(t, { ESTREAM_RETRY_TIME: "0" });
  const reasons = [
    [404, "not-found"],
    [410, "not-found"],
    [401, "denied"],
    [403, "denied"],
    [407, "denied"],
    [400, "denied", "<Error><Code>ExpiredToken</Code></Error>"],
    [400, undefined, "<Error><Code>Other</Code></Error>"],
    [503, "unreachable"],
  ];
  for (const [status, reason, body] of reasons) {
    relay.hook = () => ({ answer: { status, body } });
    await assert.rejects(verify(url), { code: "io", reason }, `${status}`);
  }
});

test("a server that has never answered is not waited for", async (t) => {
  let requests = 0;
  const { url } = await serve(t, (_, response) => (requests++, response.destroy()));
  await assert.rejects(verify(new URL(url)), { code: "io", reason: "unreachable" });
  assert.equal(requests, 3);
});

test("a slow reader is not taken for a stalled server", async (t) => {
  const { url, relay, put } = await ready(t);
  setVariables(t, { ESTREAM_TIMEOUT: "0.5" });
  put(await build((writer) => writer.addStream("big", noise(40 << 20), { encrypt: false })));
  relay.hook = () => ({ editHeaders: noEtag });
  let written = 0;
  const write = (chunk, _, done) => {
    void sleep(written === 0 ? 1200 : 0).then(() => done());
    written += chunk.length;
  };
  await unpack(url, new Writable({ write, highWaterMark: 1 }));
  assert.equal(written, 40 << 20);
});

test("redirects are followed once, and a login stays with its host", async (t) => {
  const { url: target, relay: behind } = await ready(t);
  stopClock(t);
  const front = await startRelay(t, behind.url, () => redirect(target.href));
  const url = new URL(`${front.url.replace("//", "//me:p%40ss@")}/latest`);
  await readsWhole(url);
  const logins = ({ requests }) => requests.map(({ headers }) => headers.authorization);
  assert.deepEqual(logins(front), [`Basic ${btoa("me:p@ss")}`]);
  assert.deepEqual(logins(behind), [undefined, undefined]);

  // Where the redirect led has expired by the second request.
  behind.reset();
  behind.hook = (_, number) => number === 2 && { answer: { status: 403 } };
  await readsWhole(url);
  front.hook = () => redirect("/again");
  await assert.rejects(verify(url), /redirects more than 10 times/);
  front.hook = () => redirect("file:///a");
  await assert.rejects(verify(url), /not an http\(s\) URL/);
});

test("HTTP_PROXY is used, but not for the hosts in NO_PROXY", async (t) => {
  const { url, relay } = await ready(t);
  stopClock(t);
  const proxy = await startRelay(t, relay.url);
  const exemptions = { "": 4, "27.0.0.1, 127.0.0.1:1": 4, "*": 0, "other,127.0.0.1": 0 };
  for (const [NO_PROXY, requests] of Object.entries(exemptions)) {
    Object.assign(process.env, { HTTP_PROXY: proxy.url, NO_PROXY });
    proxy.reset();
    for (const location of [url, OBJECT]) await readsWhole(location);
    assert.equal(proxy.requests.length, requests, NO_PROXY);
  }
  delete process.env.HTTP_PROXY;
  delete process.env.NO_PROXY;
});

test("no error holds a URL's query or password", async (t) => {
  const { url, relay, put } = await ready(t);
  Object.assign(url, { username: "me", password: "hush", search: "?signature=hush" });
  put(archive.subarray(0, 500));
  setVariables(t, { ESTREAM_RETRY_TIME: "0.1" });
  const refusal = (status) => ({ answer: { status, body: url.href } });
  const faults = [
    [{}, /^http:\/\/127.0.0.1:\d+\/bucket\/key: /],
    [refusal(401), /valid login/],
    [refusal(403), /denied/],
    [refusal(404), /no such file/],
    [refusal(503), /HTTP 503/],
    [{ drop: true }, /dropped/],
    [redirect("http://[?signature=hush"), /redirects/],
  ];
  for (const [fault, pattern] of faults) {
    relay.hook = () => fault;
    const error = await verify(url).catch((thrown) => thrown);
    assert.match(error.message, pattern);
    assert.doesNotMatch(inspect(error, { depth: 9 }), /hush/);
  }
});

test("S3's refusals name the cause and the way out", async (t) => {
  const { relay } = await ready(t);
  const refusals = [
    [404, "NoSuchBucket", /no such bucket/, /AWS_ENDPOINT_URL/],
    [404, "NoSuchKey", /no such object/, /key/],
    [403, "AccessDenied", /denied/, /policy/],
    [403, "InvalidAccessKeyId", /access key/, /AWS_ACCESS_KEY_ID/],
    [403, "SignatureDoesNotMatch", /secret key/, /AWS_SECRET_ACCESS_KEY/],
    [400, "ExpiredToken", /expired/, /log in/],
    [403, "RequestTimeTooSkewed", /clock/, /clock/],
    [403, "InvalidObjectState", /archival storage/, /restore/],
    [400, "AuthorizationHeaderMalformed", /another region/, /AWS_REGION to eu-west-3/],
    [301, "PermanentRedirect", /another region/, /AWS_REGION/],
  ];
  for (const [status, code, message, hint] of refusals) {
    const words = "the region 'us-east-1' is wrong; expecting 'eu-west-3'";
    const body = `<Error><Code>${code}</Code><Message>${words}</Message></Error>`;
    relay.hook = () => ({ answer: { status, body } });
    await assert.rejects(verify(OBJECT), { code: "io", message, hint }, code);
  }
});
