// Uploads to a mock of S3 that throttles, redirects, or refuses a signature.
import assert from "node:assert/strict";
import test from "node:test";
import { pack } from "estream";
import { redirected } from "../../dist/store/s3/redirect.js";
import { noise } from "../support/data.js";
import { relay } from "../support/relay.js";
import { contents, setVariables } from "../support/remote-reading.js";
import { once, operation, refuse } from "../support/s3-scene.js";
import { sandbox } from "../support/sandbox.js";
import { uploadServer } from "../support/upload-server.js";

const TWO_PARTS = 9 << 20;

async function setUp(t, size) {
  const server = await uploadServer(t);
  const wire = await relay(t, server.url);
  setVariables(t, { ...wire.env, ESTREAM_RETRY_TIME: "" });
  const content = noise(size);
  const directory = sandbox(t).write({ file: content }).path(".");
  /** Packs the file, and requires that the server holds it afterwards. */
  const upload = async (options, bucket = "bucket") => {
    wire.reset();
    const url = new URL(`s3://${bucket}/a%20key`);
    await pack("file", url, { plainKey: true, force: true, directory, ...options });
    assert.ok((await contents(server.stored())).equals(content));
  };
  return { server, wire, upload };
}

const redirectTo = (location) => ({ answer: { status: 307, headers: { location } } });

test("a request that is throttled, or whose signature is too old, is signed and sent again", async (t) => {
  const { wire, upload } = await setUp(t, 100);
  for (const [status, code] of [
    [403, "RequestTimeTooSkewed"],
    [400, "RequestExpired"],
    [400, "ThrottlingException"],
    [400, "KMS.ThrottlingException"],
    [400, "RequestLimitExceeded"],
    [403, "RequestThrottled"],
    [400, "RequestTimeoutException"],
  ]) {
    wire.hook = once(() => refuse(status, code));
    await upload();
    assert.deepEqual(
      wire.requests.map((request) => request.status),
      [status, 200],
      code,
    );
  }
  wire.hook = () => refuse(403, "RequestTimeTooSkewed");
  await assert.rejects(upload(), { message: /clock is too far from the server's$/ });
  assert.equal(wire.requests.filter(({ method }) => method === "PUT").length, 4);
});

test("each step of a multipart upload outlasts a late signature and throttling", async (t) => {
  const { wire, upload } = await setUp(t, TWO_PARTS);
  const left = {};
  wire.hook = (request) =>
    (left[operation(request)] ??= [
      refuse(403, "RequestTimeTooSkewed"),
      refuse(400, "ThrottlingException"),
    ]).shift();
  await upload();
  assert.deepEqual(left, { create: [], part: [], complete: [] });
});

test("a 307 is followed, with a signature for the new host", async (t) => {
  const { server, wire, upload } = await setUp(t, TWO_PARTS);
  const other = await relay(t, server.url);
  wire.hook = ({ url }) => redirectTo(other.url + url);
  await upload();
  assert.deepEqual(other.requests.map(operation), ["create", "part", "part", "complete"]);
  const firstSignatures = wire.requests.map(({ headers }) => headers.authorization);
  for (const { headers } of other.requests) {
    assert.equal(headers.host, new URL(other.url).host);
    assert.ok(!firstSignatures.includes(headers.authorization));
  }

  wire.hook = ({ url }) => redirectTo(url);
  await assert.rejects(upload(), /redirects do not lead to the bucket/);
  assert.equal(wire.requests.length, 11);
});

test("a redirect may move the bucket's name, but not change the object or give up https", () => {
  const from = { protocol: "https:", hostname: "s3.test", path: "/b/a%20%28key%29" };
  const follow = (location, start = from) => redirected(start, location, "b", "cannot write");
  const virtual = follow("https://b.eu.test/a%20(key)");
  assert.deepEqual([virtual.hostname, virtual.path], ["b.eu.test", "/a%20%28key%29"]);
  assert.deepEqual(follow("https://s3.test:9/b/a%20(key)", virtual), { ...from, port: 9 });
  assert.throws(() => follow(`http://s3.test${from.path}`), /from https to http/);
  assert.throws(() => follow("https://s3.test/b/other"), /another bucket or key/);
  assert.throws(() => follow("file:///b"), /not an http\(s\) URL/);
});

test("the region that a refusal names is used from then on", async (t) => {
  const { wire, upload } = await setUp(t, TWO_PARTS);
  const namings = {
    element: "<Message>unexpected scope</Message><Region>eu-west-3</Region>",
    message: "<Message>the region 'us-east-1' is wrong; expecting 'eu-west-3'</Message>",
  };
  for (const [bucket, naming] of Object.entries(namings)) {
    const body = `<Error><Code>AuthorizationHeaderMalformed</Code>${naming}</Error>`;
    wire.hook = ({ headers }) =>
      !headers.authorization.includes("/eu-west-3/") && { answer: { status: 400, body } };
    await upload({}, bucket);
    assert.deepEqual(
      wire.requests.map(({ status }) => status),
      [400, 200, 200, 200, 200],
    );
  }
});

test("the largest upload limit works, and a part of several blocks can be sent again", async (t) => {
  const { wire, upload } = await setUp(t, 65 << 20);
  const warn = t.mock.method(console, "warn");
  const refusePart = once(() => refuse(503, "SlowDown"));
  wire.hook = (request) => operation(request) === "part" && refusePart();
  await upload({ maxUploadSize: 50_000 * 2 ** 30 });
  assert.equal(warn.mock.callCount(), 0, "the SDK wrote to stderr");
  assert.deepEqual(wire.requests.map(operation), ["create", "part", "part", "complete"]);
});
