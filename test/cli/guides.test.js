// Runs the ```sh blocks of docs/guides as a reader would: in order, in one folder for each page.
// A line that ends in "# exits N" must exit so, and every other command must succeed. A block that
// opens with ```sh bucket needs an S3 server, and runs in test/interop/guides.test.js.
//
// To test another section, add its heading to GUIDES. `given` makes what the text takes for granted,
// and may return variables for the commands. `check` gets the sandbox and their stdout and stderr.
import assert from "node:assert/strict";
import { chmodSync, readdirSync, readFileSync } from "node:fs";
import { test } from "node:test";
import { fingerprint } from "estream";
import { texts } from "../support/archives.js";
import { sha256 } from "../support/data.js";
import { FOLDER, scriptsOf } from "../support/guides.js";
import { keys, privatePem, publicPem } from "../support/keys.js";
import { QUICK } from "../support/limits.js";
import { accessTo, makeTeam, readersOf, TEAM_WITHOUT_ALICE } from "../support/team.js";
import { sandbox } from "../support/sandbox.js";
import { cases, vector, vectorPath } from "../support/vectors.js";

const COMMIT = "0a1b2c3";
const OLDER_DUMP = "inspect-data.fa093d8a.enc";

const caseOf = (file) => cases.find((each) => each.file === file);
const zipDigest = (file) => caseOf(file).streams.find(({ name }) => name === "inspect.zip").sha256;

/** Which of these private key files open the whole archive. */
async function whoOpens(box, archive, names) {
  const opening = [];
  for (const name of names) {
    const streams = await texts(box.bytes(archive), { keys: box.read(name) });
    if (!Object.values(streams).includes(undefined)) opening.push(name);
  }
  return opening;
}

async function storeOpensFor(box, expected) {
  const names = box.ls().filter((name) => name.endsWith(".key"));
  for (const archive of ["store/home.estream", "store/2026/shop.estream"])
    assert.deepEqual(await whoOpens(box, archive, names), expected);
}

const GUIDES = {
  "backups.md": {
    "Pipelines and backups": {
      given(box) {
        box.write({ "home/notes.txt": "notes", "home/todo.txt": "todo", "home/x.tmp": "" });
      },
      check(box, { stdout }) {
        assert.match(stdout, /home.estream: ok, 3 streams/);
        assert.deepEqual(box.ls("restored/home"), ["notes.txt", "todo.txt"]);
        assert.equal(box.read("restored/home/todo.txt"), "todo");
      },
    },
    "Restore one file": {
      check(box, { stdout }) {
        assert.match(stdout, /encrypted.* home\/todo.txt\n/);
        assert.deepEqual(box.ls("one/home"), ["notes.txt"]);
        assert.equal(box.read("one/home/notes.txt"), "notes");
      },
    },
    "A database": {
      given(box) {
        const programs = { pg_dump: 'echo "CREATE TABLE $1;"', psql: 'cat > "$1.loaded"' };
        for (const [name, line] of Object.entries(programs)) {
          box.write({ [`../bin/${name}`]: `#!/bin/sh\n${line}\n` });
          chmodSync(box.path(`../bin/${name}`), 0o755);
        }
      },
      check: (box) => assert.equal(box.read("shop.loaded"), "CREATE TABLE shop;\n"),
    },
    "A pipeline": {
      async check(box, { stdout }) {
        assert.match(stdout, /^home\/notes.txt$/m);
        const streams = await texts(box.bytes("tar.estream"), { keys: box.read("backup.key") });
        assert.deepEqual(Object.keys(streams), ["home.tar"]);
      },
    },
    "A damaged backup": {
      given(box) {
        const bytes = box.bytes("home.estream");
        const [, { offset }] = box
          .json("estream debug --json home.estream")
          .filter(({ type }) => type === "data");
        bytes[offset + 10] ^= 1;
        box.write({ "damaged.estream": bytes });
      },
      check(box, { stderr }) {
        assert.match(stderr, /lost "home\/notes.txt"/);
        assert.deepEqual(box.ls("saved/home"), ["todo.txt"]);
      },
    },
  },

  "ci.md": {
    "CI bundles": {
      given(box) {
        box.write({ "dist/app.js": "built" });
        return { COMMIT };
      },
      check: (box) => assert.equal(box.read("release/dist/app.js"), "built"),
    },
    "Keys from secrets": {
      given(box) {
        box.write({ "dist/app.js": "built again" });
        return {
          COMMIT,
          BUNDLE_KEY: box.read("bundle.key"),
          BUNDLE_PUBLIC: box.read("bundle.key.pub"),
          SIGNING_KEY: box.read("ci.key"),
          SIGNING_PUBLIC: box.read("ci.key.pub"),
        };
      },
      check: (box) => assert.equal(box.read("deployed/dist/app.js"), "built again"),
    },
    "Check which build it is": {
      given: () => ({ COMMIT }),
      check(box, { stdout, script }) {
        assert.match(stdout, /dist.estream: ok[^]*"name":"dist\/app.js"/);
        assert.equal(box.run(script, { env: { COMMIT: "another" } }).status, 1);
      },
    },
    Caches: {
      check(box, { stdout }) {
        assert.equal(JSON.parse(stdout).size, box.bytes("cache.estream").length);
        box.ok("diff -r dist cached/dist; test ! cached/dist/app.js -ot cache.estream");
      },
    },
  },

  "dumps.md": {
    "Inspecting a MinIO dump": {
      check(box) {
        const publicKey = box.read("support_public.pem");
        assert.equal(box.ok("estream keygen -y support_private.pem"), publicKey);
        assert.match(publicKey, /^-----BEGIN RSA PUBLIC KEY/);
      },
    },
    "Open it": {
      given(box) {
        box.write({
          "dump.enc": vector("inspect-dump"),
          "support_private.pem": privatePem(keys.a),
        });
      },
      check(box, { stdout }) {
        assert.match(stdout, new RegExp(`${fingerprint(keys.a).slice(0, 16)} .*\\n +opens 1 of 2`));
        assert.equal(sha256(box.bytes("inspect.zip")), zipDigest("inspect-dump.estream"));
      },
    },
    "If your key does not open it": {
      check(box, { stdout, stderr }) {
        assert.match(stdout, /cluster.info\n.*inspect.zip\n/);
        const [, shown] = /fingerprint (\w{16})/.exec(stderr);
        assert.match(stdout, new RegExp(`${shown} +inspect.zip\n`));
      },
    },
    "A damaged dump": {
      given(box) {
        const whole = readFileSync(vectorPath("inspect-dump.estream"));
        box.write({ "damaged.enc": whole.fill(0, 600, 700), "long/inspect.zip": "z".repeat(5e4) });
        box.ok("estream pack -C long inspect.zip --no-seal -r ../a.pub -o long.enc");
        box.write({ "cut.enc": box.bytes("long.enc").subarray(0, 40_000) });
      },
      check(box, { stdout }) {
        assert.match(stdout, /^!! .*cluster.info/m);
        assert.equal(sha256(box.bytes("saved/inspect.zip")), zipDigest("inspect-dump.estream"));
        assert.equal(box.read("partial.zip"), "z".repeat(2 * 16384));
      },
    },
    "A dump that records an error": {
      given(box) {
        box.write({ "failed.enc": vector("error-between") });
      },
      check(box, { stderr }) {
        assert.match(stderr, /"no files matched the pattern"/);
        assert.equal(sha256(box.bytes("before/inspect.zip")), zipDigest("error-between.estream"));
      },
    },
    "An older dump": {
      given(box) {
        box.write({
          [OLDER_DUMP]: readFileSync(vectorPath(OLDER_DUMP)),
          "dump.key": `${caseOf(OLDER_DUMP).legacyKey}\n`,
        });
      },
      check: (box) => assert.equal(sha256(box.bytes("older/inspect.zip")), zipDigest(OLDER_DUMP)),
    },
  },

  "changing-keys.md": {
    "Changing keys": {
      given(box) {
        box.write({ "old.key": privatePem(keys.a), "store/2026/notes.txt": "notes" });
        box.ok("estream pack store/2026/notes.txt -r old.key -o store/home.estream");
        box.write({ "store/2026/shop.estream": vector("rsa") });
      },
      check: (box) => storeOpensFor(box, ["new.key"]),
    },
    "Add someone": {
      given(box) {
        for (const [name, key] of Object.entries({ alice: keys.b, bob: keys.c }))
          box.write({ [`${name}.key`]: privatePem(key), [`${name}.pub`]: publicPem(key) });
      },
      async check(box) {
        await storeOpensFor(box, ["alice.key", "new.key"]);
        const names = ["alice.key", "bob.key", "new.key"];
        assert.deepEqual(await whoOpens(box, "for-bob.estream", names), ["bob.key"]);
      },
    },
    "Someone leaves": {
      given: (box) => void makeTeam(box.write({ "team/README": "not an archive" })),
      async check(box, { stdout, stderr }) {
        assert.deepEqual(await accessTo((name) => box.bytes(`team/${name}`)), TEAM_WITHOUT_ALICE);
        assert.match(stdout, /^ +2 archives for \w{16} +x25519 +age1/m);
        assert.match(stderr, /6 archives: 4 rekeyed, 2 unchanged[^]*6 read, 0 failed; none lists/);
      },
    },
    "Hold a store to a team's list": {
      given(box) {
        box.ok("estream keygen -y admin.key > admin.key.pub; cp ../b.pub bob.pub");
        box.ok("rm team/carol.estream team/2026/split.estream");
        box.ok("estream rekey -q --in-place team/db.enc -i admin.key --add -r ../c.pub");
      },
      async check(box, { stderr }) {
        assert.match(stderr, /db.enc lists[^]*4 archives: 1 rekeyed, 3 unchanged/);
        for (const name of ["db.enc", "all.estream"])
          assert.deepEqual(await readersOf(box.bytes(`team/${name}`)), TEAM_WITHOUT_ALICE[name]);
      },
    },
    "After a leak": {
      given(box) {
        box.write({ "leaked.estream": box.bytes("store/home.estream") });
      },
      async check(box) {
        const checksum = (archive) =>
          box.json(`estream debug --json ${archive}`).find(({ type }) => type === "end").stored;
        assert.notEqual(checksum("store/home.estream"), checksum("leaked.estream"));
        await storeOpensFor(box, ["alice.key", "fresh.key"]);
      },
    },
  },
};

test("every guide is tested", () => {
  assert.deepEqual(readdirSync(FOLDER).sort(), Object.keys(GUIDES).sort());
});

for (const [page, sections] of Object.entries(GUIDES)) {
  test(`the commands of ${page}`, async (t) => {
    const scripts = scriptsOf(page);
    assert.deepEqual([...scripts.keys()], Object.keys(sections));
    const box = sandbox(t, { cheapRsa: QUICK });
    for (const [heading, { given, check }] of Object.entries(sections)) {
      await t.test(heading, async () => {
        const script = scripts.get(heading);
        const { status, stdout, stderr } = box.run(script, { env: given?.(box) });
        assert.equal(status, 0, `${script}\n${stderr}`);
        await check(box, { stdout, stderr, script });
      });
    }
  });
}
