import assert from "node:assert/strict";
import { test } from "node:test";
import { block, ID, isKey, NONE, parse, serialize } from "../support/forge.js";
import { QUICK } from "../support/limits.js";
import { sandbox } from "../support/sandbox.js";

const FLIP = String.raw`LC_ALL=C tr '\000-\377' '\200-\377\000-\177'`;
const withPassphrase = (text) => ({ env: { ESTREAM_PASSPHRASE: text } });

test("keygen's age keys work as files, as arguments and in the environment", (t) => {
  const box = sandbox(t).write({ file: "content" });
  for (const type of ["x25519", "pq"]) {
    box.ok(`estream keygen --type ${type} -o ${type}`);
    assert.equal(box.ok(`estream keygen -y ${type}`), box.read(`${type}.pub`));
    for (const pack of [
      `estream pack -r ${type}`,
      `estream pack -r $(cat ${type}.pub)`,
      `ESTREAM_RECIPIENT=$(cat ${type}.pub) estream pack`,
    ]) {
      assert.equal(
        box.ok(`${pack} file | ESTREAM_IDENTITY=$(cat ${type}) estream unpack -O`),
        "content",
      );
    }
    const { stderr } = box.says(`estream pack file -r $(tail -1 ${type})`, 2, /looks like a key/);
    assert.doesNotMatch(stderr, /AGE-SECRET/);
  }
  box.says("estream pack file -r $(cut -c -61 x25519.pub)", 2, /damaged or incomplete age key/);
  box.says("estream pack file -r pq.pub -r ../a.pub -o t", 2, /void its protection/);
  assert.ok(!box.ls().includes("t"));
});

test("an age key can have a passphrase", (t) => {
  const box = sandbox(t, { cheapScrypt: QUICK }).write({ file: "content" });
  box.ok(
    "estream keygen --type x25519 --encrypt -o key; estream pack file -r key.pub -o t",
    withPassphrase("one"),
  );
  assert.doesNotMatch(box.read("key"), /SECRET/);
  assert.equal(box.ok("estream unpack t -O -i key", withPassphrase("one")), "content");
  box.says("estream unpack t -O -i key", 2, /"key": wrong passphrase/, withPassphrase("two"));
});

test("a passphrase opens an archive, and can be changed", (t) => {
  const box = sandbox(t, { cheapScrypt: true }).write({
    file: "content",
    one: "one\n",
    two: "two\r\n",
  });
  box.says("estream pack file -p -o t", 2, /no terminal[^]*ESTREAM_PASSPHRASE/);
  box.says("estream pack file -p --passphrase-file /dev/null -o t", 2, /empty/);
  box.ok(
    "ESTREAM_RECIPIENT=$(cat ../a.pub) estream pack file -p --hide-names --passphrase-file one -o t",
  );
  assert.deepEqual(box.json("estream list --json t")[0].recipients, ["passphrase"]);
  assert.equal(box.ok("estream list t", withPassphrase("one")), "file\n");
  assert.equal(box.json("estream verify --json t")[0].locked, 1);
  box.says("estream pack file -r ../a.pub | estream verify --passphrase-file one", 4, /no key/);
  box.says("ESTREAM_PASSPHRASE=$'\\xff' estream pack file -p", 2, /not UTF-8/);
  for (const word of ["-phunter2", "--passphrase=hunter2"]) {
    assert.doesNotMatch(box.says(`estream pack ${word}`, 2, /takes no value/).stderr, /unter2/);
  }
  box.says("estream unpack t", 4, /it is for a passphrase[^]*--passphrase-file/);
  box.says("estream verify t", 4, /the passphrase is wrong/, withPassphrase("two"));

  const change =
    "estream rekey --in-place --json t --passphrase-file one --new-passphrase-file two";
  const [{ outcome, added, kept, dropped }] = box.json(change);
  assert.deepEqual(
    [outcome, added, kept, dropped],
    ["rewrapped", ["passphrase"], [], ["passphrase"]],
  );
  assert.equal(box.json(change)[0].outcome, "unchanged");
  assert.equal(box.ok("estream unpack t -O", withPassphrase("two")), "content");
  box.says("estream rekey --in-place t -p --passphrase-file one", 4, /no key opens/);
});

test("a wrap command stores a key, and the unwrap command is told its kind", (t) => {
  const box = sandbox(t).write({ file: "content", flip: FLIP });
  box.ok("estream pack file -r ../a.pub --wrap-command 'sh flip' -o t");
  assert.ok(!box.bytes("t").includes("flip"));
  const unwrap = `--unwrap-command 'echo $ESTREAM_WRAP_KIND >> kinds; test $ESTREAM_WRAP_KIND = command && sh flip'`;
  assert.equal(box.ok(`estream unpack t -O ${unwrap}`), "content");
  assert.equal(box.read("kinds"), "rsa\ncommand\n");

  const before = box.bytes("t");
  const refusals = {
    cat: /contains the key/,
    base64: /contains the key/,
    "od -An -v -tx1": /contains the key/,
    // A hex dump with offsets, and with text at the end of each line.
    'od -v -tx1 | sed "s/$/  >text</"': /contains the key/,
    true: /empty/,
    "echo null": /too short to hold/,
    "exit 3": /exited with 3/,
    yes: /gave no key/,
  };
  for (const [command, message] of Object.entries(refusals)) {
    box.says(`estream pack file --wrap-command '${command}' -o t`, 2, message);
    box.says(`estream rekey --in-place t -i ../a --wrap-command '${command}'`, 2, message);
  }
  box.says(`estream rekey --in-place t --wrap-command 'seq 20' ${unwrap}`, 2, /does not open what/);
  assert.deepEqual(box.bytes("t"), before);
  box.says(
    "estream rekey --in-place t -i ../a --wrap-command 'sh flip'",
    0,
    /only what --wrap-command printed/,
  );
  box.says(
    "estream rekey --in-place t --unwrap-command false --wrap-command 'sh flip'",
    4,
    /no key/,
  );
});

test("an archive cannot start the unwrap command without bound", (t) => {
  const box = sandbox(t).write({ file: "content" });
  box.ok("estream pack file -r ../a.pub --no-seal -o t");
  const [key, ...rest] = parse(box.bytes("t"));
  assert.ok(isKey(key));
  const many = (make) =>
    Array.from({ length: 1000 }, (_, index) => make(Buffer.from(`${index}`))).flat();
  const wrap = (bytes) => block(ID.ours, "estream/wrap", 1, "command", NONE, bytes);
  box.write({
    recipients: serialize([key, ...many(wrap), ...rest]),
    keys: serialize([...many((bytes) => [key, wrap(bytes)]), ...rest]),
  });
  for (const [options, runs] of [
    QUICK ? ["recipients --max-unwraps 7", 7] : ["recipients", 256],
    ["keys --max-unwraps 5", 5],
  ]) {
    box.says(
      `rm -f runs; estream verify ${options} --unwrap-command 'echo >> runs; false'`,
      3,
      /--max-unwraps/,
    );
    assert.equal(box.read("runs").length, runs);
  }
});

test("a store rotates from RSA to post-quantum keys in place, and again changes nothing", (t) => {
  const box = sandbox(t).write({ file: "content" });
  box.ok(
    "estream keygen --type pq -o pq; for n in 1 2 3; do estream pack file -r ../a.pub -o $n; done",
  );
  box.says(
    "estream rekey 1 -i ../a -r pq.pub -o copy",
    0,
    /old copies hold it under a classical key/,
  );
  const rotate = "estream rekey --in-place --rotate --json 1 2 3 -i ../a -r pq.pub";
  assert.deepEqual(
    box.json(rotate).map(({ outcome }) => outcome),
    Array(3).fill("rotated"),
  );
  assert.deepEqual(
    box.json(rotate).map(({ outcome }) => outcome),
    Array(3).fill("locked"),
  );
  assert.equal(box.ok("for n in 1 2 3; do estream unpack $n -O -i pq; done"), "content".repeat(3));
  box.says("estream verify 1 -i ../a", 4, /no key/);
});
