import assert from "node:assert/strict";
import { once } from "node:events";
import { connect } from "node:net";
import test from "node:test";
import { fileServer } from "../support/file-server.js";
import { relay as startRelay, runAsync, s3Environment, serve } from "../support/relay.js";
import { archive, NAMES, testReading } from "../support/remote-reading.js";
import { s3Server } from "../support/s3-server.js";
import { sandbox } from "../support/sandbox.js";

const server = s3Server();
const LISTED = { status: 0, stdout: `${NAMES.join("\n")}\n`, stderr: "" };

async function place(t, more) {
  const bucket = await server.bucket(t);
  const relay = await startRelay(t, server.endpoint);
  return { bucket, relay, put: (bytes) => bucket.put("key", bytes, more) };
}

testReading("s3", async (t) => {
  const found = await place(t);
  return { ...found, url: new URL(`s3://${found.bucket.name}/key`) };
});

testReading("a public object", async (t) => {
  const found = await place(t, { ACL: "public-read" });
  return { ...found, url: new URL(`${found.relay.url}/${found.bucket.name}/key`) };
});

test("keys mean what they mean to the aws command, and its signed URLs open", async (t) => {
  const { name } = await server.bucket(t);
  const box = sandbox(t).write({ archive });
  const env = { ...server.env, AT: `s3://${name}/a/../b//c d+%41?e#é` };
  const line = `aws s3 cp --quiet archive "$AT" --endpoint-url "$AWS_ENDPOINT_URL"
    estream list "$AT"
    aws s3 cp --quiet archive s3://${name}/plain --endpoint-url "$AWS_ENDPOINT_URL"
    estream list "$(aws s3 presign s3://${name}/plain --endpoint-url "$AWS_ENDPOINT_URL")"`;
  assert.equal(box.ok(line, { env }), LISTED.stdout.repeat(2));
});

test("the server's own refusals are explained", async (t) => {
  const { name } = await server.bucket(t);
  const box = sandbox(t);
  const says = (address, pattern, env) =>
    box.says(`estream list ${address}`, 1, pattern, { env: { ...server.env, ...env } });
  says("s3://no-such-bucket/key", /no such bucket/);
  says(`s3://${name}/key`, /no such object/);
  says(`s3://${name}/key`, /secret key is wrong/, { AWS_SECRET_ACCESS_KEY: "wrong" });
  says(`s3://${name}/key`, /not know the access key/, { AWS_ACCESS_KEY_ID: "wrong" });
  says(`${server.endpoint}/${name}/key`, /denied|no such file/);
});

test("https: certificates, redirects and proxies", async (t) => {
  const box = sandbox(t);
  box.ok(`openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key -out cert \
    -subj /CN=127.0.0.1 -addext subjectAltName=IP:127.0.0.1 2>/dev/null`);
  const tls = { key: box.read("key"), cert: box.read("cert") };
  const files = new Map([["/b/k", archive]]);
  const [secure, plain] = [await fileServer(t, files, { tls }), await fileServer(t, files)];
  const list = (address, env) =>
    runAsync(box, `estream list ${address}`, { ...s3Environment(secure.url), ...env });
  const trusting = { NODE_EXTRA_CA_CERTS: "cert" };

  const whole = await runAsync(box, `estream unpack ${secure.url}/b/k -i ../a -O | wc -c`, {
    ...s3Environment(secure.url),
    ...trusting,
  });
  assert.deepEqual(whole, { status: 0, stdout: "3600000\n", stderr: "" });

  const redirectTo =
    ({ url }) =>
    (_, response) =>
      response.writeHead(302, { location: `${url}/b/k` }).end();
  assert.deepEqual(await list((await serve(t, redirectTo(secure))).url, trusting), LISTED);
  const downgrade = await serve(t, redirectTo(plain), tls);
  assert.match((await list(downgrade.url, trusting)).stderr, /from https to http/);

  const proxy = await serve(t, (_, response) => response.writeHead(405).end());
  let [tunnels, mode] = [0, "open"];
  proxy.server.on("connect", async (_, client) => {
    tunnels++;
    t.after(() => client.destroy());
    client.on("error", () => {});
    if (mode === "refusing") client.end("HTTP/1.1 407 No\r\n\r\n");
    if (mode !== "open") return;
    const onward = connect(new URL(secure.url).port, "127.0.0.1").on("error", () => {});
    await once(onward, "connect");
    client.write("HTTP/1.1 200 OK\r\n\r\n");
    client.pipe(onward).pipe(client);
  });

  const ways = { [`${secure.url}/b/k`]: trusting, "s3://b/k": { AWS_CA_BUNDLE: "cert" } };
  for (const [address, trust] of Object.entries(ways)) {
    [tunnels, mode] = [0, "open"];
    const proxied = { ...trust, HTTPS_PROXY: proxy.url };
    assert.match((await list(address)).stderr, /certificate is not trusted.*\n.*CA_CERTS/);
    assert.deepEqual(await list(address, { ...proxied, NO_PROXY: "127.0.0.1" }), LISTED);
    assert.equal(tunnels, 0);
    assert.deepEqual(await list(address, proxied), LISTED);
    assert.equal(tunnels, 1);
    assert.match((await list(address, { HTTPS_PROXY: proxy.url })).stderr, /not trusted/);
    mode = "refusing";
    assert.match((await list(address, proxied)).stderr, /proxy in HTTPS_PROXY answered 407/);
    mode = "silent";
    assert.match((await list(address, { ...proxied, ESTREAM_TIMEOUT: "0.2" })).stderr, /silent/);
  }
});
