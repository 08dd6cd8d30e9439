// rekey --replace and --only-for as a user meets them. library/access.test.js has the property behind them.
import assert from "node:assert/strict";
import { test } from "node:test";
import { fingerprint } from "estream";
import { ID, isKey, isOurs, block, parse, serialize } from "../support/forge.js";
import { keys, newSigningKey, privatePem } from "../support/keys.js";
import { sandbox } from "../support/sandbox.js";
import { readersOf } from "../support/team.js";

const [a, b, c] = [keys.a, keys.b, keys.c].map((key) => fingerprint(key).slice(0, 16));
const FLIP = String.raw`LC_ALL=C tr '\000-\377' '\200-\377\000-\177'`;
const isWrap = (item) => item.id === ID.key || isOurs("recipient")(item);
const readers = async (box, name) => (await readersOf(box.bytes(name), keys)).f.join("");

function withFile(t) {
  const box = sandbox(t, { cheapScrypt: true }).write({ f: "x", flip: FLIP, old: "1", next: "2" });
  box.edit = (name, change) => {
    const blocks = parse(box.bytes(name));
    change(blocks);
    box.write({ [name]: serialize(blocks) });
  };
  return box;
}

test("each new key gets only its predecessor's archives, and the summary counts them", (t) => {
  const box = withFile(t);
  box.ok(`for key in 'b=2' c2; do estream keygen --type x25519 -o "$key"; done; mkdir s
    estream pack f -r ../a.pub -r ../b.pub -o s/b.estream
    estream pack f -r ../a.pub -r ../c.pub -o s/c.estream`);
  const line = "estream rekey --in-place s -i ../a";
  const unpaired = `${line} --dry-run --remove ../b.pub --remove ../c.pub -r b=2.pub -r c2.pub`;
  box.says(unpaired, 0, /warning: --remove and -r are not paired.*--replace OLD=NEW/);

  const paired = `${line} --replace ../b.pub=b=2.pub --replace ${c}=${box.read("c2.pub").trim()}`;
  const rows = (stderr) => stderr.split("\n").filter((row) => row.includes(" opens "));
  const predicted = rows(box.says(`${paired} --dry-run`, 0, /2 to rekey/).stderr);
  assert.deepEqual(rows(box.says(paired, 0, /2 rekeyed/).stderr), predicted);
  assert.equal(predicted.length, 5);
  assert.match(predicted[0], new RegExp(`${a} \\(SHA256:.*2 archives before, and 2 after$`));
  assert.match(predicted[1], new RegExp(`${b} .*1 archive before, and 0 after$`));
  assert.ok(
    predicted[2].includes(`(${box.read("b=2.pub").trim()}) opens 0 archives before, and 1`),
  );
  box.ok("estream verify -q s/b.estream -i b=2; estream verify -q s/c.estream -i c2");
  box.says("estream verify s/c.estream -i b=2", 4, /no key opens/);
  box.says(paired, 0, /no archive lists[^]*0 rekeyed/);
});

test("requests that contradict themselves, or that would add someone, are refused", (t) => {
  const box = withFile(t);
  box.ok("estream pack f -r ../a.pub -r ../b.pub -o t");
  for (const [flags, message] of [
    ["--replace ../b.pub", /takes OLD=NEW/],
    [`--replace ../b.pub=${c}`, /must be a public key/],
    ["--replace ../b=../b.pub", /to replace itself/],
    ["--replace ../b.pub=../c.pub --remove ../c.pub", /both to stay and to be removed/],
    ["--replace ../b.pub=../c.pub --only-for ../a.pub", /not in --only-for/],
    ["--only-for ../a.pub -r ../c.pub", /add nobody else/],
    ["--only-for ../a.pub --wrap-command 'sh flip'", /takes --rotate/],
    ["--only-for ../a.pub --rotate --wrap-command 'sh flip'", /would go nowhere/],
    [
      "--replace ../b.pub=../c.pub --rotate --remove passphrase --new-passphrase-file next",
      /would go nowhere/,
    ],
    ["--only-for ../c.pub", /no recipient left/],
  ])
    box.says(`estream rekey --in-place t -i ../a ${flags}`, 2, message);
  const swap = "--replace ../b.pub=../c.pub --replace ../c.pub=../b.pub";
  box.says(`estream rekey -q --in-place t -i ../a ${swap}`, 0, /do not run this twice/);
});

test("a rotation of a mixed store renews only what each archive has", (t) => {
  const box = withFile(t).write({ ci: privatePem(newSigningKey()) });
  const pack = "estream pack f -r ../a.pub -r ../b.pub";
  box.ok(`chmod 600 ci; mkdir s; ${pack} -o s/bare.estream; ${pack} --sign ../a -o s/signed.estream
    ${pack} --wrap-command 'sh flip' -o s/kms.estream; ${pack} -p --passphrase-file old -o s/pass.estream`);
  const line = "estream rekey --rotate -i ../a --sign ci --wrap-command 'sh flip' --in-place";
  const replace = `${line} --replace ../b.pub=../c.pub`;
  box.says(`${replace} s/pass.estream -p --passphrase-file next`, 2, /cannot keep/);
  box.says(`${replace} s/kms.estream --wrap-command 'cat flip'`, 2, /cannot keep/);

  for (const run of [
    `${replace} --passphrase-file old`,
    `${line} --only-for ../a.pub --only-for passphrase --only-for command --new-passphrase-file next`,
  ]) {
    const { stdout, stderr } = box.says(`${run} s --json`, 0, /4 rekeyed/);
    const results = stdout.trim().split("\n").map(JSON.parse);
    const isFirst = run.includes("--replace");
    assert.equal(new RegExp(`signer of 1 archive changes from ${a} to`).test(stderr), isFirst);
    assert.equal(results[3].previousSigner, isFirst ? fingerprint(keys.a) : undefined);
    const shapes = box
      .json("estream info --json s")
      .filter(({ recipients }) => recipients)
      .map(({ recipients, signer }) => [
        ...recipients.map(({ kind }) => kind).filter((kind) => kind !== "rsa"),
        ...(signer ? ["signed"] : []),
      ]);
    assert.deepEqual(shapes, [[], ["command"], ["passphrase"], ["signed"]]);
    box.ok(`estream verify -q s/pass.estream --passphrase-file ${isFirst ? "old" : "next"}
      estream verify -q s/kms.estream --unwrap-command 'sh flip'`);
  }
  box.says("estream verify s/pass.estream --passphrase-file old", 4, /no key opens/);
});

test("a wrap copied from another archive earns no successor, and does not count as a holder", async (t) => {
  const box = withFile(t);
  box.ok("estream pack f -r ../a.pub -r ../b.pub -o other; estream pack f -r ../a.pub -o t");
  const copied = parse(box.bytes("other")).findLast(isWrap);
  box.edit("t", (blocks) => blocks.splice(blocks.findIndex(isKey) + 1, 0, copied));
  for (const flags of ["--remove ../b.pub -r ../c.pub", "--replace ../b.pub=../c.pub"]) {
    for (const rotate of ["", "--rotate"]) {
      const line = `estream rekey -q t -i ../a ${flags} ${rotate} -o out`;
      box.says(line, 0, new RegExp(`nothing proves that ${b} could open it`));
      assert.equal(await readers(box, "out"), "a");
    }
  }
  for (const flags of ["--remove ../a.pub", "--only-for ../b.pub"])
    box.says(`estream rekey --in-place t -i ../a ${flags}`, 2, /no recipient left who is proved/);

  // The successor's own name, falsely listed, must not be turned into a real wrap either.
  const falseSuccessor = block(ID.ours, ...copied.fields);
  box.ok("estream pack f -r ../a.pub -r ../c.pub -o other");
  const falsePredecessor = parse(box.bytes("other")).findLast(isWrap);
  box.edit("t", (blocks) =>
    blocks.splice(blocks.findIndex(isKey) + 1, 1, falsePredecessor, falseSuccessor),
  );
  box.says("estream rekey t -i ../a --remove ../c.pub -r ../b.pub -o out", 0, /nothing proves/);
  box.says("estream unpack out -i ../b -O", 3, /changed or damaged/);
});

test("without vouchers, a successor needs the predecessor's key", async (t) => {
  const box = withFile(t);
  box.ok("estream pack f -r ../a.pub -r ../b.pub -o t");
  box.edit("t", (blocks) => blocks.filter(isWrap).forEach(({ fields }) => fields.pop()));
  const line = "estream rekey -q --in-place t -i ../a --replace ../b.pub=../c.pub";
  box.says(line, 2, /no successor may have it[^]*with -i as well/);
  // Another rekey vouches for the wraps that it can prove, which makes the predecessor no less real.
  box.ok("estream rekey -q --in-place t -i ../a --add --wrap-command 'sh flip'; cp t before");
  box.says(line, 2, /no successor may have it/);
  box.ok(`${line} -i ../b`);
  assert.equal(await readers(box, "t"), "ac");

  // A protected key in a folder is unlocked only when it is needed, and proof is such a need.
  const protectedKey = { type: "pkcs8", format: "pem", cipher: "aes-256-cbc", passphrase: "2" };
  box.ok("mkdir ring; cp before t");
  box.write({ "ring/b": keys.b.export(protectedKey) });
  box.ok(`chmod 600 ring/b; ESTREAM_PASSPHRASE=2 ${line} -i ring`);
  assert.equal(await readers(box, "t"), "ac");
});

test("neither the old passphrase nor a key's becomes the new one in silence", (t) => {
  const box = withFile(t);
  const protectedKey = { type: "pkcs8", format: "pem", cipher: "aes-256-cbc", passphrase: "2" };
  box.write({ locked: keys.a.export(protectedKey) });
  box.ok("chmod 600 locked; estream pack f -r ../a.pub -p --passphrase-file old -o t; cp t before");
  const line = "estream rekey -q --in-place t --remove passphrase";
  for (const run of [
    `ESTREAM_PASSPHRASE=1 ${line} -p`,
    `${line} -p --passphrase-file old -i ../a`,
    `${line} --passphrase-file old --new-passphrase-file old`,
  ])
    box.says(run, 2, /same as the one to be removed/);
  box.says(`${line} -i ../a --new-passphrase-file old`, 0, /already opened 1 archive/);
  box.says(`ESTREAM_PASSPHRASE=2 ${line} -i locked -p`, 2, /would become the archive's too/);
  box.ok("cmp t before");
  for (const run of ["rekey t -i locked", "pack f --sign locked"])
    box.says(`ESTREAM_PASSPHRASE=2 estream ${run} -q -p -o out`, 0, /becomes the archive's too/);
  box.ok(`ESTREAM_PASSPHRASE=2 ${line} -i ../a -p; estream verify -q t --passphrase-file next`);
});

test("--only-for with --rotate fails on an archive that it cannot open, and so cannot rotate", (t) => {
  const box = withFile(t);
  box.ok("estream pack f -r ../b.pub -o t");
  const line =
    "estream rekey --in-place t -i ../a --rotate --only-for ../a.pub --only-for ../b.pub";
  box.says(line, 4, /no key opens/);
  box.says(`${line} --skip-locked`, 0, /nothing changed/);
});

test("changing a passphrase while removing someone warns that it takes their place too", (t) => {
  const box = withFile(t);
  box.ok("estream pack f -r ../a.pub -r ../b.pub -o t");
  const line = "estream rekey --dry-run t -i ../a --remove passphrase --new-passphrase-file next";
  box.says(`${line} --remove ../b.pub`, 0, /also gets the archives of everyone else/);
  assert.doesNotMatch(box.says(line, 0, /no archive lists/).stderr, /also gets/);
});

test("the counts for each recipient say that they leave out the archives that failed", (t) => {
  const box = withFile(t);
  box.ok("estream pack f -r ../a.pub -r ../b.pub -o t; estream pack f -r ../b.pub -o locked");
  const line = "estream rekey --in-place t locked -i ../a --remove ../b.pub";
  box.says(line, 4, /and 0 after[^]*counts leave out 1 archive that failed/);
});
