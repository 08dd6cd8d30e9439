// The relay plays services that differ from Ceph, as their documents describe them.
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { test } from "node:test";
import { Job } from "../../dist/jobs/job.js";
import { setVariables } from "../support/remote-reading.js";
import { once, operation, refuse, scene } from "../support/s3-scene.js";
import { s3Server } from "../support/s3-server.js";

const server = s3Server();
const Key = "a.estream";
const REKEY = `estream rekey --in-place $B/${Key} -i ../a -r ../b.pub`;
const OPENS = `estream verify -q $B/${Key} -i ../b`;
const NO_WARNING = /^(?![^]*warning)/;
/** The sizes of an archive that takes one request and of one that takes parts, and their last requests. */
const WAYS = [
  [100, "PUT"],
  [11 << 20, "complete"],
];

async function withArchive(t, size) {
  const s = await scene(t, server);
  s.box.write({ big: randomBytes(size) }).ok("estream pack big -r ../a.pub -o old");
  const old = s.box.bytes("old");
  await s.bucket.put(Key, old);
  const conditions = (name) => s.sent(name).map(({ headers }) => headers["if-match"]);
  return { ...s, old, conditions };
}

const claim = (claimed) => () => ({ editHeaders: (headers) => Object.assign(headers, claimed) });

test("a conflict or a failed condition never leads to a write without one", async (t) => {
  for (const [size, last] of WAYS) {
    const s = await withArchive(t, size);
    for (const refusal of [
      refuse(409, "ConditionalRequestConflict"),
      refuse(409, "Conflict"),
      refuse(412, "PreconditionFailed"),
      refuse(400, "InvalidArgument"),
    ]) {
      s.on({ [last]: ({ headers }) => headers["if-match"] && refusal });
      await s.run(REKEY, 1, /cannot write/);
      assert.ok(s.conditions(last).every(Boolean));
      await s.holds(Key, s.old);
    }
    s.on({ [last]: once(() => refuse(409, "ConditionalRequestConflict")) });
    await s.run(`${REKEY}; ${OPENS}`, 0, NO_WARNING);
    assert.deepEqual(s.conditions(last).map(Boolean), [true, true]);
  }
});

test("R2 wants its condition in quotes, and gives version ids but keeps no versions", async (t) => {
  const s = await withArchive(t, 100);
  const unsupported = () => refuse(501, "NotImplemented");
  for (const versioning of [undefined, unsupported()]) {
    await s.bucket.put(Key, s.old);
    const hooks = {
      "GET tagging": unsupported,
      "GET acl": unsupported,
      GET: ({ url }) => url.includes("?versioning") && versioning,
      async PUT({ headers, body }) {
        if (!/^".*"$/.test(headers["if-match"])) return refuse(400, "InvalidArgument");
        // Ceph would refuse those quotes.
        const { ETag } = await s.bucket.put(Key, await body());
        return { answer: { status: 200, headers: { etag: ETag, "x-amz-version-id": "7e6f" } } };
      },
    };
    s.on(hooks);
    await s.run(`${REKEY}; ${OPENS}`, 0, NO_WARNING);
    assert.equal(s.conditions("PUT").length, 2);
  }
});

test("Garage's version ids are no old versions", async (t) => {
  const s = await withArchive(t, 100);
  s.wire.hook = claim({ "x-amz-version-id": "7e6f" });
  await s.run(`${REKEY}; ${OPENS}`, 0, NO_WARNING);
});

test("Google has no ACLs under uniform access, no part copies and no conditions", async (t) => {
  for (const [size, last] of WAYS) {
    const s = await withArchive(t, size);
    const unsupported = refuse(400, "NotImplemented");
    s.on({
      "GET acl": () => refuse(400, "InvalidArgument"),
      "GET tagging": () => unsupported,
      copy: () => unsupported,
      [last]: ({ headers }) => headers["if-match"] && unsupported,
    });
    await s.run(`${REKEY}; ${OPENS}`, 0, NO_WARNING);
    assert.deepEqual(s.conditions(last).map(Boolean), [true, false]);
  }
});

const refuseClass = ({ headers }) =>
  headers["x-amz-storage-class"] && refuse(400, "InvalidStorageClass");

test("MinIO names a lifecycle tier as the class, and refuses it in a write", async (t) => {
  for (const [size, last] of WAYS) {
    const s = await withArchive(t, size);
    s.on({ HEAD: claim({ "x-amz-storage-class": "WARM" }), PUT: refuseClass, create: refuseClass });
    await s.run(`${REKEY}; ${OPENS}`, 0, /gets the default storage class, .* "WARM"/);
    assert.ok(s.conditions(last).every(Boolean));
  }
});

test("a bucket's region is asked for once", async (t) => {
  const s = await withArchive(t, 20 << 20);
  const headers = { "x-amz-bucket-region": "eu-west-3" };
  s.wire.hook = (request) =>
    !request.headers.authorization.includes("/eu-west-3/") && {
      answer: { ...refuse(301, "PermanentRedirect").answer, headers },
    };
  await s.run(`estream pack big -r ../b.pub --force -o $B/${Key}`);
  const redirected = s.wire.requests.filter(({ status }) => status === 301);
  assert.deepEqual([redirected.map(operation), s.sent("part").length], [["create"], 3]);
  await s.run(OPENS);
});

test("a class and an encryption that are chosen replace those of the old object", async (t) => {
  const NAMES = ["storage-class", "server-side-encryption"].map((name) => `x-amz-${name}`);
  NAMES.push(`${NAMES[1]}-aws-kms-key-id`, `${NAMES[1]}-bucket-key-enabled`);
  const old = ["GLACIER_IR", "aws:kms", "old-key", "true"];
  for (const [size] of WAYS) {
    const s = await withArchive(t, size);
    setVariables(t, s.env);
    const url = new URL(`${s.env.B}/${Key}`);
    // This server has no classes or keys set up.
    const refused = () => refuse(400, "InvalidStorageClass");
    const HEAD = claim(Object.fromEntries(NAMES.map((name, at) => [name, old[at]])));
    s.on({ HEAD, PUT: refused, create: refused });
    const stated = async (options, open) => {
      s.wire.reset();
      const writing = Job.run({}, {}, async (job) => {
        const target = await open(job, { storageClass: "COLD", ...options });
        target.output.write(randomBytes(size));
        await target.commit();
      });
      await assert.rejects(writing, /InvalidStorageClass/);
      const [{ headers }, ...more] = [...s.sent("PUT"), ...s.sent("create")];
      assert.deepEqual(more, []);
      return NAMES.flatMap((name) => headers[name] ?? []).join(" ");
    };
    const create = (job, options) => job.create(url, options);
    const replace = async (job, options) =>
      job.writeTo((await job.openToReplace(url, options)).replacement());
    for (const [options, created, replaced] of [
      [{}, "COLD", "COLD aws:kms old-key true"],
      [{ sse: "AES256" }, "COLD AES256", "COLD AES256"],
      [{ sse: "aws:kms" }, "COLD aws:kms", "COLD aws:kms old-key true"],
      [{ sseKmsKeyId: "new" }, "COLD aws:kms new", "COLD aws:kms new true"],
    ]) {
      assert.equal(await stated(options, create), created);
      assert.equal(await stated(options, replace), replaced);
    }
  }
});

test("hints name encryption, a public object, a prefix and Garage's region", async (t) => {
  for (const [size] of WAYS) {
    const s = await withArchive(t, size);
    const denied = () => refuse(403, "AccessDenied");
    s.on({ PUT: denied, create: denied });
    await s.run(`estream pack big -r ../a.pub -o $B/${Key}`, 1, /denied\n.*needs --sse/);
  }
  const s = await scene(t, server);
  await s.run("AWS_ACCESS_KEY_ID= estream list $B/a", 1, /public object .*https URL/);
  await s.run("estream verify $B/backups", 1, /a prefix must end in \//);
  const words = "Authorization header malformed, unexpected scope: 20260101/us-east-1/s3";
  const body = `<Error><Code>AuthorizationHeaderMalformed</Code><Message>${words}</Message><Region>garage</Region></Error>`;
  s.on({ GET: () => ({ answer: { status: 400, body } }) });
  await s.run("estream list $B/a", 1, /set AWS_REGION to garage/);
});

test("a condition that the server does not take settles the doubt about an earlier attempt", async (t) => {
  for (const [size, last] of WAYS) {
    const s = await withArchive(t, size);
    for (const [trouble, refusal, isSettled] of [
      [{ drop: true }, refuse(400, "NotImplemented"), true],
      [refuse(503, "ServiceUnavailable"), refuse(400, "InvalidArgument"), true],
      [{ drop: true }, refuse(412, "PreconditionFailed"), false],
    ]) {
      await s.bucket.put(Key, s.old);
      const plans = [trouble, refusal, refuse(403, "AccessDenied")];
      s.on({ [last]: () => plans.shift() });
      const outcome = isSettled ? /access is denied\n/ : /may or may not have been written/;
      await s.run(`ESTREAM_TIMEOUT=1 ${REKEY}`, 1, outcome);
      const [first, repeat, ...next] = s.conditions(last);
      assert.equal(repeat, first);
      assert.deepEqual(
        next.map((one) => one !== first),
        isSettled ? [true] : [],
      );
      assert.equal(s.sent("abort").length, Number(isSettled && last === "complete"));
    }
  }
});

test("a rekey that changes no key says that it applies no class or encryption", async (t) => {
  const s = await withArchive(t, 100);
  const same = (target) => `estream rekey -q --in-place $B/${target} -i ../a -r ../a.pub`;
  await s.run(same(Key));
  for (const flag of ["--storage-class COLD", "--sse AES256", "--sse-kms-key-id k"])
    await s.run(`${same(Key)} ${flag}`, 0, /warning: .* keeps its storage class/);
  await s.run(`${same("")} --sse AES256`, 0, /a\.estream.*no key changes/);
  await s.holds(Key, s.old);
});

test("Ceph fails a PUT's condition where versions are kept, so a completion carries it", async (t) => {
  const s = await withArchive(t, 100);
  const VersioningConfiguration = { Status: "Enabled" };
  await server.s3.putBucketVersioning({ Bucket: s.Bucket, VersioningConfiguration });
  await s.run(`${REKEY}; ${OPENS}`, 0, /keeps old versions/);
  const conditions = [...s.conditions("PUT"), ...s.conditions("complete")];
  assert.deepEqual(conditions.map(Boolean), [true, true, true]);

  const other = Buffer.from("newer");
  for (const during of ["PUT", "part"]) {
    await s.bucket.put(Key, s.old);
    s.on({ [during]: once(async () => void (await s.bucket.put(Key, other))) });
    await s.run(REKEY, 1, /changed while it was being rekeyed/);
    await s.holds(Key, other);
  }
});
