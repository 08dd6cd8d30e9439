import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { test } from "node:test";
import { once, refuse, scene } from "../support/s3-scene.js";
import { s3Server } from "../support/s3-server.js";
import { vector } from "../support/vectors.js";

const server = s3Server();
const { s3 } = server;
const MiB = 1 << 20;
const Key = "a b+ü#.estream";
const OBJECT = `"$B/${Key}"`;
const REKEY = `estream rekey --in-place ${OBJECT} -i ../a -r ../b.pub`;
const OPENS = `estream verify -q ${OBJECT} -i ../b`;
const UNREAD = /copied the content of 1 archive unread/;
const STREAMED = /^(estream: [^\n]* opens [01] archives? before, and [01] after\n){2}$/;
const CHANGED = /changed while it was being (rekeyed|read)/;

/** A scene with one archive of 22 MiB for the key a, whose bytes are `old`. */
async function withArchive(t, flags = "", attributes = {}) {
  const s = await scene(t, server);
  s.box.write({ big: randomBytes(22 * MiB) }).ok(`estream pack big -r ../a.pub -o old ${flags}`);
  const old = s.box.bytes("old");
  const reset = () => s.bucket.put(Key, old, attributes);
  await reset();
  return { ...s, old, reset };
}

test("with an index only the first part travels, and the bytes are those of a local rekey", async (t) => {
  const s = await withArchive(t, "--sign ../c");
  assert.match(
    (await s.run(`${REKEY} -q --dry-run`)).stdout,
    /would rewrap 1 key.*content not read/,
  );
  assert.ok(s.wire.bytes() < MiB && s.wire.requests.every(({ method }) => /GET|HEAD/.test(method)));
  await s.run(`${REKEY} --signer ../b.pub`, 3, /sign/);
  await s.run(`estream rekey --in-place ${OBJECT} -i ../c -r ../b.pub`, 4, /no key opens/);
  await s.holds(Key, s.old);

  await s.run(`${REKEY} -r ../c.pub --signer ../c.pub`, 0, UNREAD);
  assert.ok(s.wire.bytes() < 12 * MiB);
  const conditions = [
    s.sent("copy")[0].headers["x-amz-copy-source-if-match"],
    s.sent("complete")[0].headers["if-match"],
  ];
  for (const condition of conditions) assert.match(condition, /^"[0-9a-f]{32}"$/);
  s.box.ok("estream rekey -q old -i ../a -r ../b.pub -r ../c.pub -o local");
  const [now, local] = [await s.bucket.get(Key), s.box.bytes("local")];
  assert.ok(now.subarray(4096).equals(local.subarray(4096)));
  await s.run(`${OPENS} --signer ../c.pub; estream unpack ${OBJECT} big -i ../c -O | cmp - big`);

  const { stdout } = await s.run(`${REKEY} -r ../c.pub -i ../b --json`);
  assert.deepEqual(
    [JSON.parse(stdout).outcome, JSON.parse(stdout).contentUnread],
    ["unchanged", true],
  );
  assert.ok(s.wire.bytes() < MiB);
});

for (const [packing, rekeying] of [
  ["--no-seal", ""],
  ["", "--rotate"],
]) {
  test(`${packing}${rekeying} streams through once, and commits only after every check`, async (t) => {
    const s = await withArchive(t, `${packing} --checksum none`);
    const damaged = Buffer.from(s.old);
    damaged[21 * MiB + 9999] ^= 1;
    await s.bucket.put(Key, damaged);
    await s.run(`${REKEY} ${rekeying}`, 3, /changed or damaged/);
    await s.holds(Key, damaged);

    await s.reset();
    // A download that seems slow is split, and the bytes then under way on its first connection are
    // fetched again. With a clock that stands still, no download seems slow.
    s.box.write({ "still.cjs": "process.uptime = () => 1;" });
    await s.run(`NODE_OPTIONS="--require ./still.cjs" ${REKEY} ${rekeying}`, 0, STREAMED);
    assert.ok(s.wire.bytes() < 2 * s.old.length + MiB);
    await s.run(OPENS);
    await s.run(`${REKEY} ${rekeying}`, 0, /already listed/);
    assert.ok(s.wire.requests.every(({ method }) => method === "GET"));
  });
}

test("servers that lack or mishandle part copies, ranges or conditions still get it right", async (t) => {
  const s = await withArchive(t);
  const refuseIf =
    (header, status, code) =>
    ({ headers }) =>
      header in headers && refuse(status, code);
  const sameEtag = '<CopyPartResult><ETag>"00"</ETag></CopyPartResult>';
  const servers = [
    [{ copy: () => refuse(501, "NotImplemented") }, STREAMED],
    [{ copy: () => ({ answer: { status: 200, body: "<Other/>" } }) }, STREAMED],
    [{ copy: () => ({ answer: { status: 200, body: sameEtag } }) }, STREAMED],
    [{ GET: refuseIf("range", 501, "NotImplemented") }, STREAMED],
    [{ copy: refuseIf("x-amz-copy-source-if-match", 412, "PreconditionFailed") }, STREAMED],
    [{ copy: refuseIf("x-amz-copy-source-if-match", 501, "NotImplemented") }, UNREAD],
    [{ complete: refuseIf("if-match", 501, "NotImplemented") }, UNREAD],
    [{ complete: once(() => ({ loseAnswer: true })) }, UNREAD],
    [
      {
        "GET tagging": () => refuse(501, "NotImplemented"),
        "GET acl": () => refuse(501, "NotImplemented"),
      },
      UNREAD,
    ],
  ];
  for (const [hooks, summary] of servers) {
    s.on(hooks);
    await s.run(REKEY, 0, summary);
    await s.run(OPENS);
    await s.reset();
  }
  s.on({ complete: once(() => refuse(400, "InvalidPart")) });
  await s.run(REKEY, 0, UNREAD);
  const lengths = s
    .sent("copy")
    .slice(2)
    .map(({ headers }) => {
      const [start, end] = headers["x-amz-copy-source-range"].match(/\d+/g);
      return end - start + 1;
    });
  assert.deepEqual([lengths.length, lengths.filter((length) => length === 5 * MiB).length], [4, 3]);
  await s.run(OPENS);
  await s.reset();
  await s.holds(Key, s.old);
});

test("a key that this server would misread as a copy's source streams through", async (t) => {
  const s = await withArchive(t);
  await s.bucket.put("a%41", s.old);
  await s.bucket.put("aA", randomBytes(s.old.length));
  await s.run("estream rekey --in-place $B/a%41 -i ../a -r ../b.pub", 0, STREAMED);
  await s.run("estream verify -q $B/a%41 -i ../b");
});

test("an object that changes meanwhile is left as the other writer made it", async (t) => {
  const s = await withArchive(t);
  const other = randomBytes(s.old.length);
  const overwrite = async () => void (await s.bucket.put(Key, other));
  for (const [during, flags] of [
    ["HEAD", ""],
    ["copy", ""],
    ["part", ""],
    ["part", "--rotate"],
  ]) {
    s.on({ [during]: once(overwrite) });
    await s.run(`${REKEY} ${flags}`, 1, CHANGED);
    await s.holds(Key, other);
    await s.reset();
  }
  // This is what a server that honours the condition does, after our last look.
  s.on({ complete: () => overwrite().then(() => refuse(412, "PreconditionFailed")) });
  await s.run(REKEY, 1, CHANGED);
  await s.holds(Key, other);

  await s.bucket.put(Key, vector("rsa"));
  s.on({ PUT: once(overwrite) });
  await s.run(REKEY, 1, CHANGED);
  await s.holds(Key, other);

  await s.reset();
  s.on({ part: async () => void (await s3.deleteObject({ Bucket: s.Bucket, Key })) });
  await s.run(REKEY, 1, CHANGED);
  await assert.rejects(s.bucket.get(Key), { name: "NoSuchKey" });
});

test("metadata, content type, tags and access stay, whichever way the object is replaced", async (t) => {
  const attributes = {
    Metadata: { owner: "ops team", md5chksum: "stale" },
    ContentType: "application/x-backup",
    CacheControl: "no-store",
    ContentDisposition: 'attachment; filename="a.estream"',
    Tagging: "keep=7%20years&team=a%2Bb",
    ACL: "public-read",
  };
  const s = await withArchive(t, "", attributes);
  const address = { Bucket: s.Bucket, Key };
  const look = async () => {
    const { Metadata, ContentType, CacheControl, ContentDisposition } =
      await s3.headObject(address);
    const [{ TagSet }, { Grants }] = [
      await s3.getObjectTagging(address),
      await s3.getObjectAcl(address),
    ];
    return { Metadata, ContentType, CacheControl, ContentDisposition, TagSet, Grants };
  };
  const expected = { ...(await look()), Metadata: { owner: "ops team" } };
  assert.deepEqual([expected.TagSet.length, expected.Grants.length], [2, 2]);
  for (const [bytes, flags] of [
    [s.old, ""],
    [s.old, "--rotate"],
    [vector("rsa"), ""],
  ]) {
    await s.bucket.put(Key, bytes, attributes);
    await s.run(`${REKEY} -q ${flags}; ${OPENS}`);
    assert.deepEqual(await look(), expected);
  }

  await s.reset();
  for (const request of ["GET tagging", "GET acl"]) {
    s.on({ [request]: () => refuse(403, "AccessDenied") });
    await s.run(
      REKEY,
      1,
      /will not replace .*cannot be read: access is denied\n.*s3:GetObjectTagging.*MinIO, s3:GetBucketPolicy/,
    );
    await s.holds(Key, s.old);
  }
  s.on({ "PUT tagging": () => refuse(403, "AccessDenied") });
  await s.run(REKEY, 1, /was replaced, but may have lost its tags .*7 years/);
});

test("storage class, server-side encryption and locks are stated again, or nothing is replaced", async (t) => {
  const s = await withArchive(t);
  // This server has none of them set up, so the relay claims them.
  const claimed = {
    "x-amz-storage-class": "STANDARD_IA",
    "x-amz-server-side-encryption": "aws:kms",
    "x-amz-server-side-encryption-aws-kms-key-id": "backup-key",
    "x-amz-object-lock-mode": "GOVERNANCE",
    "x-amz-object-lock-retain-until-date": "2100-01-01T00:00:00Z",
    "x-amz-object-lock-legal-hold": "ON",
  };
  s.on({ HEAD: () => ({ editHeaders: (headers) => Object.assign(headers, claimed) }) });
  await s.run(REKEY, 1, /cannot write/);
  const [{ headers }] = s.sent("create");
  assert.deepEqual({ ...headers, ...claimed }, { ...headers });
  await s.holds(Key, s.old);
});

test("a bucket with versions gets a warning", async (t) => {
  const s = await withArchive(t);
  await s3.putBucketVersioning({
    Bucket: s.Bucket,
    VersioningConfiguration: { Status: "Enabled" },
  });
  const warning = /warning: the bucket keeps old versions of 1 archive/;
  assert.equal(
    JSON.parse((await s.run(`${REKEY} --json`, 0, warning)).stdout).oldVersionKept,
    true,
  );
  await s.run(`estream rekey --in-place ${OBJECT} -i ../b -r ../a.pub --rotate`, 0, warning);
});

test("a prefix means every *.estream below it, past 1,000 objects, and a run can be repeated", async (t) => {
  const s = await withArchive(t);
  const names = ["s/0 a+b%41/../ü\t.estream", "s/1.estream", "s/2.estream", "s/z.estream"];
  await Promise.all([...names, "s2/other.estream"].map((name) => s.bucket.put(name, s.old)));
  for (let batch = 0; batch < 1000; batch += 20)
    await Promise.all(
      Array.from({ length: 20 }, (_, n) => s.bucket.put(`s/log${batch + n}`, Buffer.alloc(0))),
    );
  const line = "estream rekey --in-place $B/s/ -i ../a -r ../b.pub";

  const child = s.box.start(`${line} -q`, s.env);
  const held = () => (s.sent("part").length === 4 && child.kill("SIGINT"), new Promise(() => {}));
  s.on({ part: held });
  assert.deepEqual(await child.ended, { status: "SIGINT", stderr: "" });
  for (const name of names) await s.holds(name, s.old);

  s.on({ part: ({ url }) => url.includes("/1.estream") && refuse(403, "AccessDenied") });
  const { stdout } = await s.run(
    `${line} --json`,
    1,
    /4 archives: 3 rekeyed, 0 unchanged, 1 failed/,
  );
  const listed = stdout
    .trim()
    .split("\n")
    .slice(0, -1)
    .map((text) => JSON.parse(text).archive);
  assert.deepEqual([listed, s.sent("list").length], [names.map((name) => `${s.env.B}/${name}`), 2]);
  s.on({});
  await s.run(line, 0, /4 archives: 1 rekeyed, 3 unchanged, 0 failed/);
  await s.run("estream verify $B/s/ -i ../b", 0, /4 archives: 4 ok/);
  await s.run("estream verify $B/none/", 1, /there is no \*.estream below/);
  await s.holds("s2/other.estream", s.old);
});
