// The ```sh bucket blocks of docs/guides, and the rest of "someone leaves" in a bucket.
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { test } from "node:test";
import { isKey, parse, serialize } from "../support/forge.js";
import { scriptsOf } from "../support/guides.js";
import { operation, refuse, scene } from "../support/s3-scene.js";
import { s3Server } from "../support/s3-server.js";
import { accessTo, makeTeam, readersOf, TEAM_WITHOUT_ALICE } from "../support/team.js";

const server = s3Server();
const { s3 } = server;
const REMOVE = "estream rekey --in-place $B/ --match '*' -i admin.key --remove alice.pub";
const PROVE = "estream info $B/ --not-for alice.pub";

/** A guide's commands, for the test's own bucket. */
const scriptOf = (page) =>
  [...scriptsOf(page, "sh bucket").values()].join("").replace(/s3:\/\/\w+/g, "$B");
const asks = (name) => (request) => new URL(request.url, "http://server").searchParams.has(name);

async function withTeam(t, versions = false) {
  const s = await scene(t, server);
  if (versions)
    await s3.putBucketVersioning({
      Bucket: s.Bucket,
      VersioningConfiguration: { Status: "Enabled" },
    });
  for (const name of makeTeam(s.box)) await s.bucket.put(name, s.box.bytes(`team/${name}`));
  return s;
}

test("the bucket commands of changing-keys.md", async (t) => {
  const s = await withTeam(t);
  await s.run(PROVE, 3, /4 still for a key/);
  await s.run(scriptOf("changing-keys.md"), 0, /4 rekeyed, 2 unchanged[^]*none lists/);
  assert.deepEqual(await accessTo(s.bucket.get), TEAM_WITHOUT_ALICE);
  await s.run(REMOVE, 0, /0 rekeyed/);
  assert.ok(s.wire.requests.every(({ method }) => method === "GET"));
});

test("the bucket commands of backups.md and ci.md", async (t) => {
  const s = await scene(t, server);
  s.box.write({ "home/notes.txt": "notes", "dist/app.js": "built" });
  s.box.ok("for key in backup bundle ci; do cp ../a $key.key; cp ../a.pub $key.key.pub; done");
  await s.run(scriptOf("backups.md"), 0, /1 ok, 0 failed/);
  await s.run(`COMMIT=0a1b2c3\n${scriptOf("ci.md")}`);
  assert.deepEqual(
    ["home/notes.txt", "dist/app.js"].map((name) => s.box.read(`fetched/${name}`)),
    ["notes", "built"],
  );
});

test("the proof reads old versions, also behind a delete marker, or says that it may not", async (t) => {
  const s = await withTeam(t, true);
  const { Bucket } = s;
  await s3.deleteObject({ Bucket, Key: "db.enc" });
  for (const flag of ["--dry-run", ""])
    await s.run(`${REMOVE} ${flag}`, 0, /keeps old versions of 3 archives/);
  await s.run(PROVE, 3, /db.enc \(version \S+\) lists[^]*4 still[^]*delete those old versions/);
  await s.run("estream info $B/all.estream --not-for alice.pub", 3, /2 read, 0 failed; 1 still/);
  s.wire.hook = (request) => asks("versions")(request) && refuse(403, "AccessDenied");
  await s.run(PROVE, 1, /cannot list the old versions[^]*s3:ListBucketVersions/);
  s.wire.hook = undefined;
  for (const { Key, VersionId, IsLatest } of (await s3.listObjectVersions({ Bucket })).Versions)
    if (!IsLatest) await s3.deleteObject({ Bucket, Key, VersionId });
  await s.run(PROVE, 0, /5 read, 0 failed; none lists/);
});

test("a dry run meets tags that cannot be read, and a lock that may be lost", async (t) => {
  const s = await withTeam(t, true);
  for (const flag of ["--dry-run", ""]) {
    s.on({ "GET tagging": () => refuse(403, "AccessDenied") });
    await s.run(`${REMOVE} ${flag}`, 1, /its tags cannot be read/);
  }
  const isAboutLock = (request) =>
    ["object-lock", "retention", "legal-hold"].some((name) => asks(name)(request));
  s.wire.hook = (request) => isAboutLock(request) && refuse(403, "AccessDenied");
  for (const flag of ["--dry-run", ""])
    await s.run(`${REMOVE} -q ${flag}`, 0, /may not read the object lock of 4 archives/);
});

test("a large archive loses her by the cheap way, and a stray wrap as on disk", async (t) => {
  const s = await scene(t, server);
  makeTeam(s.box);
  s.box
    .write({ big: randomBytes(22 << 20) })
    .ok("estream pack big -r admin.key -r alice.pub -r ../b.pub -o t");
  await s.bucket.put("t", s.box.bytes("t"));
  await s.run(REMOVE, 0, /copied the content of 1 archive unread/);
  assert.deepEqual(await readersOf(await s.bucket.get("t")), { big: ["admin", "bob"] });
  await s.run("estream info $B/t");
  assert.ok(s.wire.bytes() < 1 << 20);

  const blocks = parse(s.box.bytes("t"));
  const at = blocks.findIndex(isKey);
  const stray = serialize(blocks.toSpliced(at, 0, blocks[at + 1]));
  await s.bucket.put("t", stray);
  await s.run(
    "estream rekey --in-place $B/t -i admin.key -r ../c.pub",
    0,
    /1 archive before, and 0 after/,
  );
  assert.ok(!s.wire.requests.some((request) => operation(request) === "copy"));
  await s.run("estream info -q $B/t --not-for alice.pub");
});
