import assert from "node:assert/strict";
import { test } from "node:test";
import { fingerprint, loadKeys } from "estream";
import { parse } from "../support/forge.js";
import { sandbox } from "../support/sandbox.js";
import { snapshot } from "../support/snapshot.js";
import { sealedSample, TAMPERINGS } from "../support/tamperings.js";

const sealed = await sealedSample();

for (const [name, tamper] of Object.entries(TAMPERINGS)) {
  test(`${name}: unpack moves nothing, and verify says not-authentic`, (t) => {
    const box = sandbox(t).write({ t: tamper(parse(sealed)) });
    box.says("estream unpack t -i ../a -C out", 3, /seal|changed/);
    box.says("estream unpack t notice -i ../a -C out", 3, /seal|changed/);
    assert.deepEqual(box.ls(), ["t"]);
    assert.equal(box.json("estream verify t -i ../a --json").at(-1).code, "not-authentic");
  });
}

test("list with a key holds the names to the seal", (t) => {
  const box = sandbox(t).write({ t: TAMPERINGS["a rename"](parse(sealed)) });
  box.says("estream list t -i ../a", 3, /changed after it was sealed/);
});

test("verify says in plain words what was proved, and rekey minds the signature", (t) => {
  const box = sandbox(t).write({ file: "content" });
  box.ok("estream keygen --type ed25519 -o ci && estream keygen --type ed25519 -o other");
  const signer = fingerprint(loadKeys(box.bytes("ci.pub"), "verify")[0]).slice(0, 16);
  const verdict = (packing, verifying) =>
    box.ok(`estream pack file -r ../a.pub ${packing} | estream verify ${verifying}`).split("\n")[1];
  assert.match(verdict("--no-seal", "-i ../a"), /checksums only: there is no seal/);
  assert.match(verdict("", ""), /checksums only: .*takes a recipient's key/);
  assert.match(verdict("", "-i ../a"), /sealed: .*no signature/);
  assert.match(verdict("--sign ci", ""), new RegExp(`signed by ${signer}; give --signer`));
  assert.match(
    verdict("--sign ci", "--signer other.pub --signer ci.pub"),
    new RegExp(`signed by ${signer}, as required`),
  );

  box.ok(
    "estream pack file -r ../a.pub --sign ci -o signed && estream pack file -r ../a.pub -o unsigned",
  );
  assert.match(
    box.ok("estream debug signed"),
    new RegExp(`seal-open .* signed by ${signer}[^]*seal-close .* 1 key`),
  );
  for (const command of ["verify", "unpack -O -i ../a", "rekey -i ../a -r ../b.pub -o out"]) {
    assert.equal(
      box.says(`estream ${command} signed --signer other.pub`, 3, /is signed by/).stdout,
      "",
    );
    assert.equal(
      box.says(`estream ${command} unsigned --signer ci.pub`, 3, /not signed/).stdout,
      "",
    );
  }
  box.ok(
    "estream rekey -q --in-place signed -i ../a -r ../b.pub && estream verify signed --signer ci.pub -i ../b",
  );
  box.says(
    "estream rekey --in-place signed -i ../b -r ../a.pub --rotate",
    2,
    /--sign KEY.*--drop-signature/,
  );
  box.ok(
    "estream rekey -q --in-place signed -i ../b -r ../a.pub --rotate --signer ci.pub --sign other && estream verify signed --signer other.pub -i ../a",
  );
  box.says("estream pack file -r ../a.pub --sign ci --no-seal", 2, /cannot be used with/);
});

test("--hide-names leaves no name, link target or label in the archive", (t) => {
  const box = sandbox(t).write({ "payroll/salaries.csv": "1", README: "2" });
  box.ok(
    "ln -s salaries.csv payroll/latest && estream pack payroll -r ../a.pub --hide-names --meta project=merger -o t",
  );
  const secrets = /payroll|salaries|latest|project|merger|symlink/;
  assert.doesNotMatch(box.read("t", "latin1"), secrets);
  assert.equal(
    box.says("estream list t", 0, /names of 3 streams are hidden/).stdout,
    "1 (name hidden)\n2 (name hidden)\n3 (name hidden)\n",
  );
  for (const command of ["list", "list -l", "list --json", "debug", "debug --json"]) {
    assert.match(box.ok(`estream ${command} t -i ../a`), /payroll\/salaries.csv/);
  }
  assert.equal(box.ok("estream unpack t '*.csv' -i ../a -O"), "1");
  box.says("estream unpack t '*.csv' -i ../b -O", 4, /no key opens/);

  box.says(
    "estream pack payroll README -r ../a.pub --hide-names --meta project=merger --clear README -o t",
    0,
    /warning/,
  );
  assert.doesNotMatch(box.read("t", "latin1"), secrets);
  box.says("estream pack README --no-encrypt --hide-names", 2, /cannot be used with/);
});

test("compression does not give away the type of a hidden stream", (t) => {
  const box = sandbox(t).write({ "tree/empty": "" });
  box.ok("ln -s empty tree/link && estream pack tree -z --hide-names -r ../a.pub -o t");
  const [folder, file, link] = box.json("estream list --json t");
  assert.deepEqual([folder.compressed, file.compressed, link.compressed], [true, true, true]);
  assert.equal(folder.storedSize, file.storedSize);
  box.ok("estream unpack t -i ../a -C out");
  assert.deepEqual(snapshot(box.path("out/tree")), snapshot(box.path("tree")));
});
