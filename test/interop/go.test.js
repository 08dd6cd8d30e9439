import assert from "node:assert/strict";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { after, test } from "node:test";
import { unpack } from "estream";
import { collector } from "../support/archives.js";
import { keys } from "../support/keys.js";
import { noise, sha256 } from "../support/data.js";
import { MAKE_ODD_TREE } from "../support/odd-tree.js";
import { buildPeer } from "../support/peer.js";
import { sandbox } from "../support/sandbox.js";
import { snapshot } from "../support/snapshot.js";

const tools = mkdtempSync(join(tmpdir(), "estream-peer-"));
after(() => rmSync(tools, { recursive: true }));
buildPeer(join(tools, "peer"));
process.env.PATH += `:${tools}`;

const SIZES = [0, 1, 16383, 16384, 16385, 1 << 20, (1 << 20) + 1, 5_000_000];
const FILES = Object.fromEntries(SIZES.map((size) => [`d/size-${size}`, noise(size, size)]));
const DIGESTS = Object.values(FILES).map(sha256).sort();

/** The digests of the streams that Go reads, less the folder's, which comes first. */
const goReads = (box, key, archive) =>
  box
    .ok(`peer sums ${key} ${archive}`)
    .match(/^\w{64}/gm)
    .slice(-SIZES.length)
    .sort();

function weRead(box, key, archive, options = "") {
  box.ok(`rm -rf out; estream unpack ${archive} -i ${key} -C out ${options}; diff -r d out/d`);
}

const PACKINGS = {
  sealed: "-r ../a.pub",
  bare: "-r ../a.pub --no-seal --checksum none",
  signed: "-r ../a.pub --sign signer",
  "RSA-signed, with hidden names": "-r ../a.pub --sign ../c --hide-names",
  "partly clear, with labels": "-r ../a.pub --clear '*5' --meta k=v",
  "for several recipients": "-r ../a.pub -r ../c.pub",
  "for several kinds of recipient": "-r signer.pub --wrap-command 'sha256sum' -r ../a.pub",
  "under a plain key": "--plain-key",
  unencrypted: "--no-encrypt",
};

for (const [name, options] of Object.entries(PACKINGS)) {
  test(`Go reads and rekeys an archive that is ${name}`, (t) => {
    const box = sandbox(t).write(FILES);
    box.ok(`estream keygen --type ed25519 -o signer; estream pack d ${options} -o ours`);
    assert.deepEqual(goReads(box, "../a", "ours"), DIGESTS);
    box.ok("peer rekey ../a ../b.pub ours theirs");
    const signer = /--sign (\S+)/.exec(options)?.[1];
    weRead(box, "../b", "theirs", signer ? `--signer ${signer}.pub` : "");
    const { sealed, authenticated } = box.json("estream verify theirs -i ../b --json")[0];
    assert.deepEqual(
      [sealed, authenticated],
      [name !== "bare", name !== "bare" && name !== "unencrypted"],
    );
  });
}

test("we read what Go packs and rekeys", (t) => {
  const box = sandbox(t).write(FILES);
  box.ok("peer pack ../a.pub packed d && peer rekey ../a ../c.pub packed rekeyed");
  weRead(box, "../a", "packed");
  weRead(box, "../c", "rekeyed");
});

for (const option of ["", "--rotate", "--add"]) {
  test(`Go reads what we rekey ${option}`, (t) => {
    const box = sandbox(t).write(FILES);
    box.ok("peer pack ../a.pub theirs d && estream pack d -r ../a.pub -o ours");
    for (const archive of ["theirs", "ours"]) {
      box.ok(`estream rekey -q --in-place ${archive} -i ../a -r ../b.pub -r ../c.pub ${option}`);
      const [first, other] = option === "--add" ? ["../a", "../b"] : ["../b", "../a"];
      assert.deepEqual(goReads(box, first, archive), DIGESTS);
      assert.notEqual(box.run(`peer verify ${other} ${archive}`).status, 0);
    }
  });
}

test("Go's rekey leaves the further recipients in place", (t) => {
  const box = sandbox(t).write(FILES);
  box.ok("estream pack d -r ../a.pub -r ../c.pub -o ours && peer rekey ../a ../b.pub ours theirs");
  weRead(box, "../c", "theirs");
});

test("Go takes keygen's files as they are", (t) => {
  const box = sandbox(t).write(FILES);
  box.ok("estream keygen -o key && peer pack key.pub theirs d");
  assert.deepEqual(goReads(box, "key", "theirs"), DIGESTS);
  weRead(box, "key", "theirs");
});

test("Go reads the file contents of a tree of oddities", (t) => {
  const box = sandbox(t);
  box.ok(MAKE_ODD_TREE);
  box.ok("estream pack tree -r ../a.pub -o ours && peer unpack ../a ours out");
  const unpacked = snapshot(box.path("out/tree"));
  const files = Object.entries(snapshot(box.path("tree"))).filter(([, entry]) =>
    entry.startsWith("10"),
  );
  assert.ok(files.length > 15);
  for (const [name, entry] of files)
    assert.equal(unpacked[name].slice(-64), entry.slice(-64), name);
});

test("Go fails on a pack that failed", (t) => {
  const { stderr } = sandbox(t).run(
    "estream pack missing -r ../a.pub 2>/dev/null | peer verify ../a /dev/stdin",
  );
  assert.match(stderr, /pack failed/);
});

test("Go refuses an archive with no RSA recipient, and does not use the previous key", (t) => {
  const box = sandbox(t).write(FILES);
  box.ok("estream keygen --type x25519 -o key");
  for (const options of ["-r key.pub", "-r ../a.pub --recipient-for size-1=key.pub"]) {
    box.ok(`estream pack d ${options} -o t`);
    for (const line of ["peer sums ../a t", "peer rekey ../a ../b.pub t out"]) {
      const { status, stderr } = box.run(line);
      assert.deepEqual([status, /panic|authentic/.test(stderr)], [1, false], stderr);
    }
  }
});

for (const options of ["", "--sign ../c --hide-names", "--recipient-for '*-1048577=../a.pub'"]) {
  test(`after Go's rekey, one file is still read by the index ${options}`, async (t) => {
    const box = sandbox(t).write(FILES);
    box.ok(`estream pack d -r ../a.pub -r ../c.pub ${options} -o ours`);
    box.ok("peer rekey ../a ../b.pub ours theirs && estream verify theirs -i ../b");
    let read;
    const onProgress = ({ bytes }) => (read = bytes);
    const output = collector();
    await unpack(box.path("theirs"), output, {
      keys: keys.b,
      patterns: "d/size-16385",
      onProgress,
    });
    assert.ok(output.bytes().equals(FILES["d/size-16385"]));
    assert.ok(read < box.bytes("theirs").length / 50, `read ${read}`);
  });
}
