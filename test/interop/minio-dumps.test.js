// Dumps that a real MinIO writes. mc asks for one only from a registered cluster, so this does it itself.
import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { test } from "node:test";
import { gzipSync } from "node:zlib";
import { noise } from "../support/data.js";
import { minio } from "../support/real-servers.js";
import { sandbox } from "../support/sandbox.js";

// Under CI=true, cluster.info is for another key than in production.
const server = await minio({ CI: "" });
const bucket = await server.bucket();
await bucket.put("object", noise(300_000));

async function takeDump(file, publicKey) {
  const form = { volume: bucket.name, file, ...(publicKey && { "public-key": btoa(publicKey) }) };
  const body = String(new URLSearchParams(form));
  const url = new URL("/minio/admin/v3/inspect-data", server.endpoint);
  const signer = await server.s3.config.signer();
  const { headers } = await signer.sign({
    method: "POST",
    protocol: url.protocol,
    hostname: url.hostname,
    path: url.pathname,
    headers: {
      host: url.host,
      "content-type": "application/x-www-form-urlencoded",
      "x-amz-content-sha256": createHash("sha256").update(body).digest("hex"),
    },
  });
  const response = await fetch(url, { method: "POST", headers, body });
  const bytes = Buffer.from(await response.arrayBuffer());
  assert.equal(response.status, 200, String(bytes));
  return bytes;
}

function assertZipOfObject(zip) {
  assert.equal(zip.toString("latin1", 0, 4), "PK\x03\x04");
  assert.equal(zip.toString("latin1", zip.length - 22, zip.length - 18), "PK\x05\x06");
  assert.ok(zip.includes(`${bucket.name}/object/xl.meta`));
}

function withSupportKey(t) {
  const box = sandbox(t);
  assert.equal(box.run("estream keygen -o support.pem").status, 0);
  return box;
}

test("a dump for our key gives its zip, and says whom the rest is for", async (t) => {
  const box = withSupportKey(t);
  box.write({ dump: await takeDump("object/xl.meta", box.read("support.pem.pub")) });
  const [{ recipients, error }] = box.json("estream info --json dump");
  assert.deepEqual(
    [recipients.map(({ name }) => name === "MinIO support"), error],
    [[true, false], null],
  );
  box.ok("estream unpack dump inspect.zip -i support.pem");
  assertZipOfObject(box.bytes("inspect.zip"));
  box.says("estream unpack dump -i support.pem -C all", 4, /hint: .*unpack DUMP inspect.zip/);
  box.ok("estream verify dump -i support.pem --skip-locked");
  box.says("estream verify dump -i ../a --skip-locked", 0, /the keys given open nothing/);
});

test("a dump of no files records an error", async (t) => {
  const box = withSupportKey(t);
  box.write({ dump: await takeDump("missing/xl.meta", box.read("support.pem.pub")) });
  assert.match(box.ok("estream info dump"), /error +".*No files matched/i);
  box.says("estream unpack dump inspect.zip -i support.pem", 5, /No files matched/i);
  box.says(
    "estream rekey dump -i support.pem -r ../a.pub --skip-locked -o new",
    5,
    /--pass-errors/,
  );
});

test("an older dump opens with the line that mc prints, whole or cut short", async (t) => {
  const answer = await takeDump("object/**");
  assert.equal(answer[0], 1);
  const [key, dump] = [answer.subarray(1, 33), answer.subarray(33)];
  const crc = gzipSync(key).subarray(-8, -4).toString("hex");
  const identity = `-i 'Decryption key: ${crc}${key.toString("hex")}'`;
  const box = sandbox(t).write({ dump, cut: dump.subarray(0, 100_000) });
  box.ok(`estream unpack dump ${identity}`);
  assertZipOfObject(box.bytes("inspect.zip"));
  assert.match(box.ok(`estream verify dump ${identity}`), /older MinIO dump/);
  box.says(`estream unpack cut ${identity} -O > part`, 3, /from byte 98400 on/);
  assert.ok(box.bytes("part").equals(box.bytes("inspect.zip").subarray(0, 6 * 16_384)));
});
