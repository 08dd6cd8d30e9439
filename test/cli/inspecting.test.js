import assert from "node:assert/strict";
import { test } from "node:test";
import { fingerprint } from "estream";
import { minioKeyHint } from "../../dist/keys/key.js";
import { noise, sha256 } from "../support/data.js";
import { block, ID, NONE, serialize } from "../support/forge.js";
import { keys } from "../support/keys.js";
import { sandbox } from "../support/sandbox.js";
import { cases, vector, vectorPath } from "../support/vectors.js";

const short = (key) => fingerprint(key).slice(0, 16);

/** How many whole streams a salvage finds after the fault, where cases.json stops. */
const PAST_THE_FAULT = {
  "bad-checksum.estream": 1,
  "bad-ciphertext.estream": 1,
  "dropped-last-fragment.estream": 1,
  "swapped-fragments.estream": 1,
  "unknown-block.estream": 2,
  "version-3.estream": 2,
  "data-outside-stream.estream": 2,
  "minlz-bad-crc.estream": 5,
};

for (const { file, expect, streams, legacyKey } of cases) {
  test(`${file} through unpack, verify and debug: ${expect}`, (t) => {
    const box = sandbox(t);
    const status = { ok: 0, legacy: 0, "writer-error": 5 }[expect] ?? 3;
    const input = `'${vectorPath(file)}' -i ${legacyKey ?? ".."}`;
    assert.equal(box.run(`estream unpack ${input} --salvage`).status, status);
    assert.equal(
      box.ok("find . -type f | wc -l").trim(),
      String(streams.length + (PAST_THE_FAULT[file] ?? 0)),
    );
    for (const { name, sha256: digest } of streams) assert.equal(sha256(box.bytes(name)), digest);
    for (const command of ["verify", "debug"]) {
      const { ok, code } = box.json(`estream ${command} --json ${input}`).at(-1);
      assert.deepEqual([ok, code], status === 0 ? [true, undefined] : [false, expect]);
    }
  });
}

test("list -l and --json describe each stream with no key", (t) => {
  const box = sandbox(t).write({ "d/big": noise(40_000), "d/note": "hello" });
  box.ok("ln -s note d/link && chmod 640 d/* && chmod 1755 d && touch -h -t 202601021504 d/* d");
  box.ok("estream pack d -r ../a.pub -r ../b.pub --clear note -o t");
  const table = box
    .ok("estream list -l t")
    .replace(/ +/g, " ")
    .replace(/^l\S+/m, "l")
    .trimEnd()
    .split("\n");
  assert.deepEqual(table, [
    `drwxr-xr-t 0 2026-01-02 15:04 encrypted ${short(keys.a)}+1 d/`,
    `-rw-r----- 40000 2026-01-02 15:04 encrypted ${short(keys.a)}+1 d/big`,
    `l 4 2026-01-02 15:04 encrypted ${short(keys.a)}+1 d/link`,
    "-rw-r----- 5 2026-01-02 15:04 clear - d/note",
  ]);
  const [{ extraHex, ...record }] = box.json("estream list --json t d/big");
  assert.match(extraHex, /^84ac/);
  assert.deepEqual(record, {
    name: "d/big",
    type: "file",
    size: 40_000,
    storedSize: 40_048,
    encrypted: true,
    compressed: false,
    hidden: false,
    recipients: [keys.a, keys.b].map(fingerprint),
    mode: 0o640,
    mtime: "2026-01-02T15:04:00.000Z",
    labels: {},
  });
  const [{ size, compressed }] = box.json(
    "estream pack d/note -z --plain-key | estream list --json",
  );
  assert.deepEqual([size, compressed], [5, true]);
});

test("list finds a cut although it seeks", (t) => {
  const box = sandbox(t).write({ big: noise(3 << 20) });
  box.ok("estream pack big --no-encrypt -o t");
  for (const length of [2 << 20, -2, -60]) {
    box.write({ cut: box.bytes("t").subarray(0, length) }).says("estream list cut", 3, /cut short/);
  }
});

test("verify says what it could not check", (t) => {
  const box = sandbox(t).write({ t: vector("mixed-keys"), bare: vector("no-checksum") });
  assert.match(
    box.ok("estream verify t"),
    /ok, 6 streams\n.*no seal.*unprotected[^]*3 streams not decrypted[^]*in the clear/,
  );
  assert.match(box.ok("estream verify bare"), /2 streams with no checksum/);
  for (const command of ["verify", "debug"]) {
    box.says(
      `estream ${command} t -i ../a`,
      4,
      new RegExp(`"2-b" \\(it is for ${short(keys.b)}\\)`),
    );
    box.ok(`estream ${command} t -i ../a --skip-locked`);
  }
  assert.equal(box.ok("estream verify -q t"), "");
});

test("debug folds data blocks, goes on past a bad checksum, and shows where it stops", (t) => {
  const box = sandbox(t).write({
    rsa: vector("rsa"),
    sum: vector("bad-checksum"),
    unknown: vector("unknown-block"),
  });
  assert.match(
    box.ok("estream debug rsa"),
    new RegExp(`wrapped-key .* for ${short(keys.a)}[^]*40,048 bytes in 3 blocks`),
  );
  assert.equal(
    box.json("estream debug rsa --all --json").filter(({ type }) => type === "data").length,
    4,
  );
  assert.match(
    box.says("estream debug sum", 3, /checksum/).stdout,
    /stored +\w{16}\n +computed \w{16}\n!! [^]*"empty"[^]*eof/,
  );
  assert.match(
    box.says("estream debug unknown", 3, /unknown block id 99/).stdout,
    /\d+ +stopped +63 /,
  );
});

test("a MinIO dump gives inspect.zip, and a word on cluster.info", (t) => {
  const box = sandbox(t).write({
    "dump.enc": vector("inspect-dump"),
    "failed.enc": vector("error-between"),
  });
  box.says(
    "estream unpack dump.enc -i ../a -C out",
    4,
    /hint: .*cluster.info is for MinIO's own key/,
  );
  assert.deepEqual(box.ls("out"), ["inspect.zip"]);
  box.says("estream unpack failed.enc -i ../a", 5, /"no files matched the pattern".*\n.*--salvage/);
});

test("MinIO's two keys are known by their fingerprints", () => {
  assert.match(
    minioKeyHint(["62f2729f8373c3a0f012a4b47b81e73cd5581525ff9d4ea4637f0e47aa186b74"]),
    /MinIO's own.*cluster.info/,
  );
  assert.match(
    minioKeyHint(["74951478965ac73ab9e0c3cfd533b009cc8864875425ef965b407cf65809e96f"]),
    /support_public.pem/,
  );
  assert.equal(minioKeyHint([fingerprint(keys.a)]), undefined);
});

test("an older dump takes its hex key from a file or the environment, and says when it lacks it", (t) => {
  const { file, legacyKey, streams } = cases.find(({ expect }) => expect === "legacy");
  const box = sandbox(t).write({
    key: `${legacyKey.toUpperCase()}\r\n`,
    other: serialize([block(ID.plain, "x", NONE, 0)]),
  });
  const dump = `'${vectorPath(file)}'`;
  box.ok(`estream unpack ${dump} -i key`);
  assert.equal(sha256(box.bytes("inspect.zip")), streams[0].sha256);
  assert.equal(
    box.ok(`estream list < ${dump}`, { env: { ESTREAM_IDENTITY: legacyKey } }),
    "inspect.zip\n",
  );
  box.says(`estream unpack ${dump}`, 3, /older MinIO dump/);
  box.says(`head -c 1000 ${dump} | estream unpack -i key`, 4, /72-digit key does not open/);
  box.says("estream list other -i key", 3, /cut short/);
  box.says(`estream rekey ${dump} -i key -r ../a.pub`, 2, /no key block/);
  const mistyped = box.says(
    `estream unpack ${dump} -i ${legacyKey.slice(0, -1)}0`,
    2,
    /check digits/,
  );
  assert.ok(!mistyped.stderr.includes(legacyKey.slice(8, 40)));
});

test("verify measures the content, whatever size is recorded", (t) => {
  const box = sandbox(t).write({ "d/small": "hello", "d/large": noise(5_000_000) });
  for (const how of ["", "--compress", "--solid"]) {
    box.ok(`estream pack d ${how} -r ../a.pub -o t --force`);
    assert.equal(box.json("estream verify t -i ../a --json")[0].contentSize, 5_000_005, how);
    assert.equal(box.json("estream verify t --json")[0].contentSize, null);
  }
  const piped =
    "head -c 70000 /dev/zero | estream pack --compress -r ../a.pub | estream verify -i ../a";
  assert.match(box.ok(piped), /^ {2}70,?000 bytes of content$/m);
});

test("debug finds its way again, and shows the gap", (t) => {
  const box = sandbox(t).write({ "d/1": noise(5000), "d/2": noise(5000), "d/3": "last" });
  box.ok("estream pack d -r ../a.pub -o t");
  const [, , two, three] = box
    .json("estream debug --json t")
    .filter(({ type }) => type === "stream");
  box.write({ t: box.bytes("t").fill(0, two.offset, two.offset + 512) });
  assert.match(
    box.says("estream debug t -i ../a", 3, /invalid block id/).stdout,
    /stopped +00 [^]* gap .*\n.*"d\/3"[^]*eof/,
  );
  const gaps = box.json("estream debug --json t").filter(({ type }) => type === "gap");
  assert.deepEqual(gaps, [{ type: "gap", offset: two.offset, length: three.offset - two.offset }]);
});
