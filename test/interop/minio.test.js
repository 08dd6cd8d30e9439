import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { test } from "node:test";
import { minio, untilItWorks } from "../support/real-servers.js";
import { runAsync } from "../support/relay.js";
import { scene } from "../support/s3-scene.js";
import { until } from "../support/sandbox.js";
import { bucketSuite } from "../support/store-suite.js";

const server = await minio();
const { s3, mc } = server;
bucketSuite("MinIO", server);

/** Gives the variables of a new user who may do `Action` alone. */
function userWho(s, Action, ...more) {
  const Statement = [{ Effect: "Allow", Action, Resource: ["arn:aws:s3:::*"] }, ...more];
  s.box.write({ policy: JSON.stringify({ Version: "2012-10-17", Statement }) });
  mc("admin", "user", "add", "m", s.Bucket, "testsecret");
  mc("admin", "policy", "create", "m", s.Bucket, s.box.path("policy"));
  mc("admin", "policy", "attach", "m", s.Bucket, "--user", s.Bucket);
  return `AWS_ACCESS_KEY_ID=${s.Bucket}`;
}

test("an upload, a download and a rekey each survive a restart", async (t) => {
  const s = await scene(t, server);
  s.box.write({ big: randomBytes(120 << 20) });
  const address = { Bucket: s.Bucket, Key: "t" };
  const uploads = async () =>
    (await s3.listMultipartUploads({ Bucket: s.Bucket, Prefix: "t" })).Uploads ?? [];
  async function survives(line, isUnderWay) {
    s.wire.reset();
    const running = runAsync(s.box, line, { ...s.env, ESTREAM_RETRY_TIME: "" });
    await isUnderWay();
    const restarting = server.restart(2000);
    s.box.write({ down: "" });
    const [{ status, stderr }] = await Promise.all([running, restarting]);
    assert.equal(status, 0, stderr);
    assert.match(stderr, /waiting, and trying again/);
    assert.deepEqual(await uploads(), []);
  }
  // Nothing stands between this upload and the server. Its pipe waits half way for the restart.
  const HELD = "{ head -c 60M; until [ -e down ]; do sleep 0.05; done; cat; }";
  await survives(
    `${HELD} < big | AWS_ENDPOINT_URL=${server.endpoint} estream pack -r ../a.pub -o $B/t`,
    () =>
      untilItWorks(async () => {
        const [{ UploadId }] = await uploads();
        assert.ok((await s3.listParts({ ...address, UploadId })).Parts);
      }),
  );
  // The relay runs in this process, so these jobs cannot finish between two looks at it.
  await survives("estream unpack $B/t -i ../a -O | cmp - big", () =>
    until(() => s.wire.bytes() > 20 << 20),
  );
  await survives("estream rekey -q --in-place --rotate $B/t -i ../a -r ../b.pub", () =>
    until(() => s.sent("part").some(({ status }) => status === 200)),
  );
  await s.run("estream unpack $B/t -i ../b -O | cmp - big");
});

test("a policy that demands SSE lets --sse in, and a rekey keeps it and the storage class", async (t) => {
  const s = await scene(t, server);
  const Condition = { Null: { "s3:x-amz-server-side-encryption": "true" } };
  const user = userWho(s, ["s3:*"], {
    Effect: "Deny",
    Action: ["s3:PutObject"],
    Resource: ["arn:aws:s3:::*"],
    Condition,
  });
  s.box.write({ f: "small" });
  const stated = async () => {
    const head = await s3.headObject({ Bucket: s.Bucket, Key: "t" });
    return [head.StorageClass, head.ServerSideEncryption, head.SSEKMSKeyId];
  };
  const pack = `${user} estream pack f -r ../a.pub -o $B/t`;
  await s.run(pack, 1, /denied[^]*--sse/);
  await s.run(`${pack} --storage-class REDUCED_REDUNDANCY --sse AES256`);
  await s.run(`${user} estream rekey -q --in-place $B/t -i ../a -r ../b.pub`);
  assert.deepEqual(await stated(), ["REDUCED_REDUNDANCY", "AES256", undefined]);
  await s.run(
    "estream rekey -q --in-place $B/t -i ../b -r ../a.pub --storage-class STANDARD --sse aws:kms --sse-kms-key-id test-key",
  );
  assert.deepEqual(await stated(), [undefined, "aws:kms", "arn:aws:kms:test-key"]);
});

test("a lock is kept by whoever can read it, and whoever cannot is warned", async (t) => {
  const s = await scene(t, server, { ObjectLockEnabledForBucket: true });
  s.box.ok("echo x | estream pack -r ../a.pub -o t");
  const lock = {
    ObjectLockMode: "COMPLIANCE",
    ObjectLockRetainUntilDate: new Date(Date.now() + 1e7),
    ObjectLockLegalHoldStatus: "ON",
  };
  const { VersionId } = await s.bucket.put("t", s.box.bytes("t"), {
    ...lock,
    ChecksumAlgorithm: "CRC32",
  });
  await s.run(
    "estream rekey --in-place $B/t -i ../a -r ../b.pub",
    0,
    /an object lock keeps the old version/,
  );
  const head = await s3.headObject({ Bucket: s.Bucket, Key: "t" });
  assert.deepEqual([head.ObjectLockMode, head.ObjectLockLegalHoldStatus], ["COMPLIANCE", "ON"]);

  const user = userWho(s, [
    "s3:GetObject",
    "s3:PutObject",
    "s3:GetObjectTagging",
    "s3:GetBucketPolicy",
  ]);
  for (const flag of ["--dry-run", ""])
    await s.run(
      `${user} estream rekey -q --in-place $B/t -i ../b -r ../c.pub ${flag}`,
      0,
      /may not read the object lock/,
    );
  await s.run(`${user} estream info $B/t --not-for ../a.pub`, 1, /cannot list the old versions/);

  const old = `$B/t --version-id ${VersionId}`;
  assert.equal((await s.run(`estream unpack ${old} -i ../a -O`)).stdout, "x\n");
  await s.run(
    `estream list ${old}; estream debug ${old} -i ../a; estream verify ${old} -i ../a; estream rekey -q ${old} -i ../a -r ../b.pub -o u`,
  );
  await s.run(`estream info ${old} --not-for ../a.pub`, 3, /1 read, 0 failed; 1 still/);
});

test("a script can tell a miss from a refusal and from an outage", async (t) => {
  const s = await scene(t, server);
  const reason = async (line) =>
    JSON.parse((await s.run(`${line} --json`, 1, /error/)).stdout).reason;
  assert.equal(await reason("estream list $B/none"), "not-found");
  assert.equal(await reason("AWS_SECRET_ACCESS_KEY=wrong estream list $B/none"), "denied");
  s.wire.hook = () => ({ drop: true });
  assert.equal(await reason("estream list $B/none"), "unreachable");
});
