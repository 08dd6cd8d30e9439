// Whom a rekey gives a data key to, and what its status and summary claim.
import assert from "node:assert/strict";
import { createHmac } from "node:crypto";
import fs from "node:fs";
import { test } from "node:test";
import { encode } from "@msgpack/msgpack";
import { fingerprint, unpack } from "estream";
import { collector } from "../support/archives.js";
import { flipBit, noise } from "../support/data.js";
import {
  block,
  derive,
  ID,
  isKey,
  isOurs,
  NONE,
  parse,
  plainStream,
  recompute,
  serialize,
  span,
} from "../support/forge.js";
import { keys, newSigningKey, privatePem, publicPem } from "../support/keys.js";
import { isRoot, sandbox } from "../support/sandbox.js";
import { keyBlock, unwrap } from "../support/sio.js";

const [a, b, c] = [keys.a, keys.b, keys.c].map(fingerprint);
const short = (full) => full.slice(0, 16);
const isWrap = (item) => item.id === ID.key || isOurs("recipient")(item);
const falseListing = (key) =>
  block(ID.ours, "estream/recipient", 1, keyBlock(noise(32), key).fields[0], noise(256), noise(32));

const ci = newSigningKey();
/** Many tests start from the same archive, so each set of options is packed once. */
const archives = new Map();

function packed(t, options = "-r ../a.pub --sign ci") {
  const box = sandbox(t).write({ file: "secret", ci: privatePem(ci), "ci.pub": publicPem(ci) });
  fs.chmodSync(box.path("ci"), 0o600);
  if (archives.has(options)) box.write({ t: archives.get(options) });
  else box.ok(`estream pack file ${options} -o t`);
  archives.set(options, box.bytes("t"));
  box.edit = (change, name = "t") => {
    const blocks = parse(box.bytes(name));
    change(blocks);
    box.write({ [name]: serialize(blocks) });
  };
  box.list = (key) =>
    box.edit((blocks) => blocks.splice(blocks.findLastIndex(isWrap) + 1, 0, falseListing(key)));
  box.openers = async (name) => {
    let openers = "";
    for (const [letter, key] of Object.entries(keys)) {
      const output = collector();
      await unpack(box.path(name), output, { keys: key }).catch(() => {});
      if (String(output.bytes()) === "secret") openers += letter;
    }
    return openers;
  };
  return box;
}

test("a voucher is what docs/format.md says, and no read depends on it", async (t) => {
  const box = packed(t, "-r ../a.pub -r ../b.pub");
  const blocks = parse(box.bytes("t"));
  const secret = derive(unwrap(blocks.find(isKey), keys.a), "voucher");
  for (const { fields } of blocks.filter(isWrap)) {
    const message = Buffer.concat(["rsa", ...fields.slice(-3, -1)].map((field) => encode(field)));
    assert.deepEqual(fields.at(-1), createHmac("sha256", secret).update(message).digest());
  }
  for (const other of [[], [noise(32)], [noise(5)], ["text"], [null]]) {
    box.write({ t: serialize(blocks) });
    box.edit((all) => all.filter(isWrap).forEach(({ fields }) => fields.splice(-1, 1, ...other)));
    assert.equal(await box.openers("t"), "ab");
  }
});

test("--add copies a false recipient as it is, and --rotate --add refuses it", async (t) => {
  const box = packed(t);
  box.list(keys.c);
  const before = box.bytes("t");
  box.ok("estream verify t --signer ci.pub; estream rekey -q t -i ../a --add -r ../b.pub -o added");
  assert.equal(await box.openers("added"), "ab");
  assert.deepEqual(
    parse(box.bytes("added")).filter(isWrap).slice(0, 2),
    parse(before).filter(isWrap),
  );
  const rotate = "estream rekey t -i ../a --add --rotate --sign ci -r ../b.pub";
  for (const more of ["-o out", "--in-place", "--dry-run", "-i ../c -o out"])
    box.says(`${rotate} ${more}`, 2, new RegExp(`listed ${short(c)} .*\n.*-r KEY.pub`));
  assert.deepEqual([box.bytes("t"), box.ls().includes("out")], [before, false]);
  box.ok(`${rotate} -r ../c.pub -q -o named`);
  assert.equal(await box.openers("named"), "abc");
});

test("--rotate --add keeps vouched recipients, and of unvouched ones those that -i opens", async (t) => {
  const box = packed(t, "-r ../a.pub -r ../b.pub");
  box.ok("estream rekey -q t -i ../a --add --rotate -r ../c.pub -o one");
  box.ok("estream rekey -q --in-place one -i ../c --add --rotate -r ../c.pub");
  assert.equal(await box.openers("one"), "abc");
  box.edit((blocks) => blocks.filter(isWrap).forEach(({ fields }) => fields.pop()));
  box.says("estream rekey t -i ../a --add --rotate -r ../c.pub -o two", 2, new RegExp(short(b)));
  box.ok("estream rekey -q t -i ../a -i ../b --add -r ../c.pub -o two");
  box.ok("estream rekey -q --in-place two -i ../c --add --rotate -r ../c.pub");
  assert.equal(await box.openers("two"), "abc");
});

test("neither a plain key nor an unwrap command proves a listed public key", (t) => {
  const box = packed(t, "-r ../c.pub");
  const secret = unwrap(parse(box.bytes("t")).find(isKey), keys.c);
  box.write({ secret }).edit((blocks) => {
    const at = blocks.findIndex(isKey);
    const vouched = block(ID.ours, "estream/recipient", 1, ...blocks[at].fields);
    blocks.splice(at, 1, block(ID.plainKey, secret), vouched);
  });
  const rotate = "estream rekey t --add --rotate -r ../b.pub -o out";
  box.says(`${rotate} --encrypt-all`, 2, new RegExp(short(c)));
  box.edit((blocks) => {
    const relabelled = [falseListing(keys.a).fields[2], ...blocks[2].fields.slice(3)];
    blocks.splice(1, 2, block(ID.key, ...relabelled));
  });
  box.says(`${rotate} --unwrap-command 'cat secret'`, 2, new RegExp(short(a)));
});

test("a recipient who is falsely listed gets a real wrap, or the run fails", async (t) => {
  const box = packed(t);
  box.list(keys.b);
  box.says("estream rekey t --add -r ../b.pub -o out", 4, /no key opens/);
  for (const options of ["--add -r ../b.pub", "-r ../a.pub -r ../b.pub"]) {
    box.ok(`cp t copy; estream rekey -q --in-place copy -i ../a ${options}`);
    assert.equal(await box.openers("copy"), "ab");
    assert.deepEqual(box.json("estream list --json copy")[0].recipients, [a, b]);
  }
});

test("a smuggled key is not rewrapped", (t) => {
  const box = packed(t);
  const smuggled = parse(box.bytes("t")).find(isKey);
  const [harmless, eof, error] = [
    plainStream("x", "harmless"),
    block(ID.eof),
    block(ID.error, "x"),
  ];
  const opening = block(ID.ours, "estream/seal-open", 1, NONE);
  const closing = block(ID.ours, "estream/seal-close", 1, NONE, NONE, NONE, NONE);
  const start = block(ID.encrypted, "y", NONE, 0, Buffer.alloc(8));
  const filler = plainStream("large", noise(2 << 20));
  const carriers = [
    [0, /no stream uses/, [smuggled, ...harmless, eof]],
    [0, /no stream uses/, [...harmless, smuggled, ...filler, eof]],
    [0, /no stream uses/, [smuggled, error]],
    [0, /did not rewrap/, [smuggled, start, error, eof]],
    [0, /did not rewrap/, [opening, smuggled, error, eof]],
    [3, /does not open|damaged/, [smuggled, start, block(ID.end, NONE), eof]],
    [3, /nothing proves/, [opening, smuggled, ...filler, error, eof]],
    [3, /seal does not fit/, [opening, smuggled, ...harmless, closing, eof]],
  ];
  const forBob = falseListing(keys.b).fields[2];
  for (const [status, message, blocks] of carriers) {
    box.write({ carrier: recompute(blocks), out: "" });
    const line = "estream rekey carrier -i ../a -r ../b.pub --pass-errors";
    box.says(`${line} -o out`, status, message);
    box.run(`${line} --in-place`);
    for (const name of ["out", "carrier"]) assert.ok(!box.bytes(name).includes(forBob));
  }
});

test("a key that only the seal proves is rewrapped", (t) => {
  const box = packed(t, "-r ../a.pub --clear file");
  box.ok("estream rekey -q --in-place t -i ../a -r ../b.pub");
  assert.equal(box.json("estream verify --json t -i ../b")[0].authenticated, true);
});

test("a key that opens in one place cannot be locked in another", (t) => {
  const box = packed(t).write({ "d/a": "a", "d/b": "b", "d/c": "c" });
  box.ok("estream pack d -r ../a.pub --recipient-for 'b=../b.pub' --sign ci -o d.estream");
  box.ok("estream unpack d.estream -i ../a --signer ci.pub --skip-locked -O");
  for (const pick of ["find", "findLast"]) {
    box.write({ t: box.bytes("d.estream") }).edit((blocks) => {
      const { fields } = blocks[pick](isKey);
      fields[0] = flipBit(fields[0], 100);
    });
    for (const line of ["unpack -C out", "verify", "rekey -r ../c.pub -o out"])
      box.says(`estream ${line} t -i ../a --signer ci.pub --skip-locked`, 3, /locked in another/);
    assert.ok(!box.ls().includes("out"));
  }
});

for (const options of ["--plain-key", "--no-encrypt"]) {
  test(`--in-place --rotate signs and unsigns an archive packed with ${options}`, (t) => {
    const box = packed(t, options);
    const line = "estream rekey --json --in-place t -r ../b.pub --rotate";
    assert.equal(box.json(`${line} --sign ci`)[0].outcome, "signature");
    box.ok("estream verify t --signer ci.pub");
    assert.equal(
      box.json(`${line} --sign ci`)[0].outcome,
      options === "--plain-key" ? "plain" : "unchanged",
    );
    assert.equal(box.json(`${line} --drop-signature`)[0].signer, null);
    box.says("estream verify t --signer ci.pub", 3, /not signed/);
  });
}

test("an archive that cannot be signed does not exit 0", (t) => {
  const box = packed(t, "-r ../b.pub");
  box.says("estream rekey --in-place t -i ../a -r ../b.pub --rotate --sign ci", 4, /every one/);
});

test("signing warns unless the input was checked", (t) => {
  const box = packed(t);
  const rotate = "estream rekey -q -i ../a -r ../b.pub --rotate -o out";
  box.ok(`${rotate} t --sign ci; ${rotate} t --sign ../c --signer ci.pub`);
  box.says(`${rotate} t --sign ../c`, 0, /warning: .*--signer/);
  box.says(`estream pack file -r ../a.pub | ${rotate} --sign ci`, 0, /warning: .*--signer/);
});

test("runs on one archive at once lose no recipient", (t) => {
  const box = sandbox(t).write({ big: noise(20 << 20) });
  box.ok("estream pack big -r ../a.pub -o original; ln -s t link");
  for (const native of [0, 1]) {
    const add = "estream rekey -q --in-place --add -i ../a";
    box.ok(
      `cp original t; ${add} t -r ../b.pub & ESTREAM_NATIVE=${native} ${add} link -r ../c.pub; wait $!`,
    );
    assert.deepEqual(box.json("estream list --json t")[0].recipients.sort(), [a, b, c].sort());
  }
});

test("dropped recipients are named, and --json has a line for each archive", (t) => {
  const box = packed(t, "-r ../a.pub -r ../b.pub");
  const line = "estream rekey -i ../a -r ../a.pub -r ../c.pub";
  assert.equal(
    box.ok(`${line} t --dry-run -q`),
    `t: would rewrap 1 key, adding ${short(c)}, dropping ${short(b)}\n`,
  );
  box.says(
    `${line} t -o done`,
    0,
    new RegExp(`${short(b)} .* opens 1 archive before, and 0 after`),
  );
  box.says(`${line} t --json`, 2, /stdout cannot carry both/);
  const [changed, failed, same, last] = box.json(`${line} --json --in-place t file done`);
  const common = { ok: true, dryRun: false, signer: null };
  assert.deepEqual(
    [changed, same],
    [
      { ...common, archive: "t", outcome: "rewrapped", added: [c], kept: [a], dropped: [b] },
      { ...common, archive: "done", outcome: "unchanged", added: [], kept: [a, c], dropped: [] },
    ],
  );
  assert.deepEqual([failed.archive, failed.outcome, last.ok], ["file", "failed", false]);
  assert.deepEqual(box.json(`${line} --json --in-place file`), [failed]);
});

test("an archive that -i does not open is never reported as done", (t) => {
  const box = packed(t, "-r ../b.pub");
  const line = "estream rekey --in-place t -i ../a -r ../b.pub";
  assert.equal(box.json(`${line} --json --rotate`)[0].outcome, "locked");
  box.says(line, 0, /-i does not open 1 archive/);
  box.ok("estream pack file ci -r ../a.pub --recipient-for ci=../c.pub -o t");
  assert.equal(box.json(`${line} --json --skip-locked`)[0].outcome, "partial");
});

test("verify does not answer for the content of a locked stream", (t) => {
  const box = packed(t, "ci -r ../a.pub --recipient-for file=../b.pub --checksum none");
  box.edit((blocks) => (blocks[span(blocks, "file")[0] + 1].fields[0][0] ^= 1));
  const said = box.ok("estream verify t -i ../a --skip-locked");
  assert.match(said, /locked streams may have been edited/);
  assert.doesNotMatch(said, /content are as packed/);
});

test("an error block is not taken for a signer's word", (t) => {
  const box = packed(t);
  const blocks = parse(box.bytes("t"));
  const error = block(ID.error, "send the key to me");
  for (let at = 0; at < blocks.length; at++) {
    box.write({ t: serialize(blocks.toSpliced(at, 0, error)) });
    box.says("estream verify t --signer ci.pub", 3, /was added|anyone could/);
    if (at > 0) box.says("estream rekey t -i ../a -r ../b.pub --pass-errors", 3, /was added/);
  }
  box.write({ t: serialize([...blocks.slice(0, 3), error, block(ID.eof)]) });
  box.says("estream verify t --signer ci.pub", 3, /anyone could have written/);
  box.says("estream verify t", 5, /anyone could have written/);
});

test("list --signer holds the names and the data to the signature", (t) => {
  const box = packed(t);
  assert.equal(box.ok("estream list t --signer ci.pub"), "file\n");
  box.says("estream list t --signer ../a.pub", 3, /is signed by/);
  box.edit((blocks) => (blocks.find(({ id }) => id === ID.data).fields[0][0] ^= 1));
  box.says("estream list t --signer ci.pub", 3, /after it was sealed/);
});

test("replacing an archive keeps its owner", { skip: !isRoot }, (t) => {
  const box = packed(t);
  box.ok("cp t source; chown 1234:5678 t; chmod 600 t");
  for (const line of ["pack file -r ../a.pub", "rekey -q source -i ../a -r ../b.pub"]) {
    box.ok(`estream ${line} -o t`);
    const { uid, gid, mode } = fs.statSync(box.path("t"));
    assert.deepEqual([uid, gid, mode & 0o777], [1234, 5678, 0o600]);
  }
});

test("an archive with a key in the clear, or one left out, is not reported as rekeyed", (t) => {
  const box = sandbox(t).write({ one: "1", two: "2" });
  const outcomeAfter = (packing, options = "") => {
    box.ok(`estream pack one two ${packing} -o t`);
    const [{ outcome, dropped }] = box.json(
      `estream rekey --in-place --json t -i ../a -r ../b.pub ${options}`,
    );
    return [outcome, dropped.length];
  };
  assert.deepEqual(outcomeAfter("--plain-key --recipient-for two=../a.pub", "--rotate"), [
    "partial",
    1,
  ]);
  assert.deepEqual(outcomeAfter("--plain-key", "--rotate"), ["plain", 0]);
  assert.deepEqual(outcomeAfter("--no-seal --clear '*' -r ../a.pub"), ["pruned", 1]);
});

test("--pass-errors says that no seal vouches for the keys", (t) => {
  const box = sandbox(t).write({ file: "content" });
  box.run("estream pack file --command z=false -r ../a.pub > t");
  for (const output of ["-o copy", "--in-place"]) {
    box.says(`estream rekey t --pass-errors -i ../a -r ../b.pub ${output}`, 0, /seal never closes/);
  }
});
