// The AWS recipe of docs/keys.md, run by Debian's awscli against a mock of KMS on loopback.
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import fs from "node:fs";
import { createServer } from "node:http";
import { join } from "node:path";
import { json } from "node:stream/consumers";
import { test } from "node:test";
import { ROOT, sandbox } from "../support/sandbox.js";

const manual = fs.readFileSync(join(ROOT, "docs/keys.md"), "utf8");
const [WRAP] = /^--wrap-command +'aws [^']*'/m.exec(manual);
const [UNWRAP] = /^--unwrap-command +'[^']*aws [^']*'/m.exec(manual);

async function mockKms(t) {
  const kms = { calls: [], expired: false };
  const plaintexts = new Map();
  const answer = (action, { KeyId, Plaintext, CiphertextBlob }) => {
    if (kms.expired) return [400, { __type: "ExpiredTokenException", message: "token expired" }];
    if (action === "Encrypt") {
      const blob = randomBytes(184).toString("base64");
      plaintexts.set(blob, Plaintext);
      return [200, { KeyId, CiphertextBlob: blob }];
    }
    if (!plaintexts.has(CiphertextBlob)) return [400, { __type: "InvalidCiphertextException" }];
    return [200, { Plaintext: plaintexts.get(CiphertextBlob) }];
  };
  const server = createServer(async (request, response) => {
    const action = request.headers["x-amz-target"].split(".")[1];
    kms.calls.push(action);
    const [status, body] = answer(action, await json(request));
    response.writeHead(status, { "content-type": "application/x-amz-json-1.1" });
    response.end(JSON.stringify(body));
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  t.after(() => server.close());
  return Object.assign(kms, { url: `http://127.0.0.1:${server.address().port}` });
}

test("the AWS KMS recipe wraps, unwraps, and shows why it cannot", async (t) => {
  const kms = await mockKms(t);
  // This release of awscli takes an endpoint only as an option, so a script on the PATH adds it.
  const box = sandbox(t).write({
    file: "content",
    "../bin/aws": `#!/bin/sh\nexec /usr/bin/aws --endpoint-url ${kms.url} "$@"\n`,
  });
  fs.chmodSync(box.path("../bin/aws"), 0o755);
  const env = {
    AWS_ENDPOINT_URL: kms.url,
    AWS_ACCESS_KEY_ID: "dummy",
    AWS_SECRET_ACCESS_KEY: "dummy",
    AWS_SESSION_TOKEN: "dummy",
    AWS_DEFAULT_REGION: "us-east-1",
    AWS_EC2_METADATA_DISABLED: "true",
    AWS_PROFILE: undefined,
    NO_PROXY: "127.0.0.1",
    no_proxy: "127.0.0.1",
  };
  const run = (line) => box.start(`estream ${line}`, env).ended;
  const success = { status: 0, stderr: "" };

  assert.deepEqual(await run(`pack file ${WRAP} ${UNWRAP} -o t`), success);
  assert.deepEqual(await run(`unpack t -C out ${UNWRAP}`), success);
  assert.equal(box.read("out/file"), "content");
  assert.deepEqual(kms.calls, ["Encrypt", "Decrypt", "Decrypt"]);

  kms.expired = true;
  const reading = await run(`verify t ${UNWRAP}`);
  assert.equal(reading.status, 4);
  assert.match(reading.stderr, /token expired[^]*the unwrap command printed nothing/);
  const writing = await run(`pack file ${WRAP} -o t`);
  assert.equal(writing.status, 2);
  assert.match(writing.stderr, /token expired[^]*the wrap command exited with 25\d/);
});
