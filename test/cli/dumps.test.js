// What a support engineer is told about a dump is true, and each hint leads somewhere.
import assert from "node:assert/strict";
import { test } from "node:test";
import { noise } from "../support/data.js";
import { block, ID, serialize } from "../support/forge.js";
import { keys, privatePem } from "../support/keys.js";
import { sandbox } from "../support/sandbox.js";
import { sio } from "../support/sio.js";
import { cases, vector } from "../support/vectors.js";

const { legacyKey } = cases.find(({ expect }) => expect === "legacy");
const ZIP = noise(100_000);
const OLDER = sio(Buffer.from(legacyKey.slice(8), "hex"), Buffer.alloc(8), ZIP);
const FRAGMENT = 16_400;

test("a key that opens nothing gets a warning wherever the command succeeds", (t) => {
  const box = sandbox(t).write({ dump: vector("inspect-dump"), plain: vector("plain") });
  for (const command of [
    "verify dump --skip-locked",
    "verify dump -q --skip-locked",
    "debug dump --skip-locked",
    "unpack dump -O --skip-locked > /dev/null",
    "list dump",
  ]) {
    for (const wrong of ["../c", legacyKey])
      box.says(`estream ${command} -i ${wrong}`, 0, /warning: the keys given open nothing/);
    box.ok(`estream ${command} -i ../a`);
  }
  box.ok("estream verify dump && estream verify plain -i ../c");
  assert.doesNotMatch(box.says("estream verify dump -i ../c", 4, /no key/).stderr, /warning/);
});

test("the hint for cluster.info is a command that works", (t) => {
  const box = sandbox(t).write({ DUMP: vector("inspect-dump") });
  const { stderr } = box.says("estream unpack DUMP -i ../a -C all", 4, /hint/);
  box.ok(`${/estream unpack \S+ \S+/.exec(stderr)[0]} -i ../a -C zip`);
  assert.deepEqual(box.ls("zip"), ["inspect.zip"]);
});

test("an older dump is described as it is", (t) => {
  const box = sandbox(t).write({ dump: OLDER, key: legacyKey });
  assert.match(
    box.ok("estream verify dump -i key"),
    /^dump: ok, 1 stream\n {2}an older MinIO dump: .* does not hold\n {2}100,?000 bytes of content\n$/,
  );
  assert.match(box.ok("estream list -l dump -i key"), / encrypted /);
  const blocks = box.json("estream debug --json dump -i key").slice(0, -1);
  assert.deepEqual(
    blocks.map(({ type, offset, length }) => [type, offset, length]),
    [
      ["stream", 0, 0],
      ["data", 0, OLDER.length],
    ],
  );
  box.write({ newer: vector("plain") }).ok("estream debug newer -i key");
});

test("a fault in an older dump has its offset in the file, and -O saves what is before it", (t) => {
  const flipped = Buffer.from(OLDER);
  flipped[3 * FRAGMENT + 5] ^= 1;
  const box = sandbox(t).write({
    cut: OLDER.subarray(0, 3 * FRAGMENT + 99),
    flipped,
    key: legacyKey,
  });
  for (const dump of ["cut", "flipped"]) {
    for (const command of ["unpack", "unpack --salvage", "verify", "debug"]) {
      const line = `estream ${command} ${dump} -i key`;
      const { stderr } = box.says(line, 3, /from byte 49200 on\n.*hint: estream unpack -O/);
      assert.doesNotMatch(stderr, /passed over|starts at/);
    }
    assert.equal(box.json(`estream verify --json ${dump} -i key`)[0].offset, 3 * FRAGMENT);
    box.says(`estream unpack ${dump} -i key -O > part`, 3, /cut short or damaged/);
    assert.ok(box.bytes("part").equals(ZIP.subarray(0, 3 * 16_384)));
  }
});

test("an older dump is known by either of its names", (t) => {
  for (const name of ["inspect.0a1b2c3d.enc", "inspect-data.0a1b2c3d.enc"]) {
    const box = sandbox(t).write({ [name]: OLDER });
    for (const command of ["info", "list", "unpack", "verify"])
      box.says(`estream ${command} ${name}`, 3, /hint: .*older MinIO dump.*estream unpack -i/);
  }
});

test("-i takes the line that mc printed", (t) => {
  const box = sandbox(t).write({ dump: OLDER });
  for (const line of [`Decryption key: ${legacyKey}`, `mc: Decryption key: ${legacyKey} `])
    assert.equal(box.ok(`estream list dump -i '${line}'`), "inspect.zip\n");
});

test("no message repeats what may be a key", (t) => {
  const box = sandbox(t).write({ dump: OLDER, key: legacyKey });
  const ageKey = `AGE-SECRET-KEY-1${legacyKey.slice(0, 58).toUpperCase()}`;
  for (const words of [
    `dump -i 'Decryption key: ${legacyKey.slice(0, 50)}'`,
    `dump -i 'key=${legacyKey}'`,
    `dump -i ${legacyKey.slice(0, -1)}`,
    `dump --key=${legacyKey}`,
    `dump -i key ${legacyKey}`,
    `dump --passphrase-file ${legacyKey}`,
    `dump --signer 'Decryption key: ${legacyKey}'`,
    `${legacyKey} dump`,
    ageKey,
  ]) {
    const { status, stdout, stderr } = box.run(`estream list --json ${words}`);
    assert.notEqual(status, 0, words);
    assert.doesNotMatch(stdout + stderr, new RegExp(legacyKey.slice(10, 30), "i"), words);
  }
  for (const command of ["verify -v", "verify --json", "info --json"]) {
    const { stdout, stderr } = box.run(`estream ${command} dump ${legacyKey}`);
    assert.match(stdout + stderr, /\[a key]/, command);
    assert.ok(!(stdout + stderr).includes(legacyKey), command);
  }
});

test("a key's text is sent to a variable only where one stands for the flag", (t) => {
  const box = sandbox(t).write({ file: "text" });
  const pem = privatePem(keys.a);
  for (const KEY of [pem, pem.split("\n").slice(1, -2).join("")]) {
    const options = { env: { KEY } };
    box.says('estream verify file -i "$KEY"', 2, /hint: .*ESTREAM_IDENTITY\n/, options);
    box.says(
      'estream pack file -r ../a.pub --sign "$KEY" -o t',
      2,
      /hint: .*file, or give it as <\(printenv NAME\)\n/,
      options,
    );
  }
  box.ok("estream pack file -r ../a.pub --sign <(printenv KEY) -o t", { env: { KEY: pem } });
});

test("--salvage is not suggested where it saves nothing", (t) => {
  const box = sandbox(t).write({ file: "text", failed: serialize([block(ID.error, "no disk")]) });
  box.ok("estream pack file --no-encrypt -o unsigned");
  box.ok("estream pack file --no-encrypt --sign ../b -o other");
  for (const archive of ["unsigned", "other"])
    box.says(
      `estream unpack ${archive} --signer ../a.pub -C out`,
      3,
      /hint: --signer accepts only/,
    );
  box.says("estream unpack failed", 5, /^estream: error: .*"no disk".*\n$/);
});

test("a rekey of a dump that records an error names the flag that it needs", (t) => {
  const box = sandbox(t).write({ failed: vector("error-between") });
  const rekey = "estream rekey failed -i ../a -r ../c.pub --skip-locked";
  for (const how of ["-o new", "--in-place"])
    box.says(`${rekey} ${how}`, 5, /hint: --pass-errors rekeys it/);
  box.says(`${rekey} -o new --rotate`, 5, /hint: --pass-errors, without --rotate/);
  assert.equal(box.run(`${rekey} -o new --pass-errors`).status, 0);
  assert.match(box.ok("estream info new"), /error +"no files matched the pattern"/);
});
