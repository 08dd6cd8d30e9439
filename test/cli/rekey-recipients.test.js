// Who is left with a data key after a rekey, and how many wraps that takes.
import assert from "node:assert/strict";
import { createHmac } from "node:crypto";
import { test } from "node:test";
import { encode } from "@msgpack/msgpack";
import { noise } from "../support/data.js";
import { block, derive, ID, isKey, NONE, parse, serialize } from "../support/forge.js";
import { keys } from "../support/keys.js";
import { sandbox } from "../support/sandbox.js";
import { keyBlock, unwrap } from "../support/sio.js";

const FLIP = String.raw`LC_ALL=C tr '\000-\377' '\200-\377\000-\177'`;

test("--rotate --add does not drop a vouched recipient of an unknown kind", (t) => {
  const box = sandbox(t).write({ file: "content" });
  box.ok("estream pack file -r ../a.pub -o t");
  const blocks = parse(box.bytes("t"));
  const at = blocks.findIndex(isKey);
  const fields = ["future", noise(40), noise(80)];
  const voucher = createHmac("sha256", derive(unwrap(blocks[at], keys.a), "voucher"))
    .update(Buffer.concat(fields.map((field) => encode(field))))
    .digest();
  const wrap = block(ID.ours, "estream/wrap", 1, ...fields, voucher);
  const before = serialize(blocks.toSpliced(at + 1, 0, wrap));
  box.write({ t: before });
  const rekey = "estream rekey -q --in-place t -i ../a --add -r ../b.pub";
  box.says(`${rekey} --rotate`, 2, /this release does not know how to wrap for/);
  assert.deepEqual(box.bytes("t"), before);
  box.ok(rekey);
  assert.ok(box.bytes("t").includes(serialize([wrap]).subarray(2)));
});

test("a new passphrase does not silently take the place of one of two", (t) => {
  const box = sandbox(t, { cheapScrypt: true }).write({ file: "content", one: "1", three: "3" });
  box.ok("estream pack file -p --passphrase-file one -o t");
  const blocks = parse(box.bytes("t"));
  const second = block(ID.ours, "estream/wrap", 1, "passphrase", NONE, noise(80));
  box.write({ t: serialize(blocks.toSpliced(blocks.findIndex(isKey) + 1, 0, second)) });
  box.says(
    "estream rekey t --rotate --add --passphrase-file one --new-passphrase-file three -o out",
    2,
    /how to wrap for a passphrase/,
  );
});

/** An archive whose two data keys take turns, at 40 places or more. */
function withReturningKeys(t, options) {
  const names = Array.from({ length: 40 }, (_, index) => `d/${10 + index}.${index % 2}`);
  const box = sandbox(t, options).write({
    flip: FLIP,
    ...Object.fromEntries(names.map((n) => [n, n])),
  });
  box.ok("estream pack d -r ../a.pub --recipient-for '*.1=../b.pub' -o t");
  box.keysIn = (name) => {
    const stored = parse(box.bytes(name)).filter(isKey);
    assert.ok(stored.length >= 40);
    return new Set(stored.map(({ fields }) => fields[1].toString("hex"))).size;
  };
  return box;
}

test("a data key that returns is wrapped once, and unwrapped once", (t) => {
  const box = withReturningKeys(t);
  const rekey = "estream rekey -q t -i ../a -i ../b -o out";
  for (const options of ["", "--rotate"]) {
    box.ok(`${rekey} -r ../c.pub ${options}; estream verify out -i ../c`);
    assert.equal(box.keysIn("out"), 2);
  }
  const counting = "--unwrap-command 'echo >> runs; sh flip'";
  box.ok(`${rekey} --wrap-command 'sh flip'; estream verify out ${counting}`);
  assert.equal(box.read("runs").length, 2);
  box.ok(`rm runs; estream rekey -q --in-place out --rotate --wrap-command 'sh flip' ${counting}`);
  assert.equal(box.read("runs").length, 4, "two to open the old keys, and two to check the new");
});

test("rotating recognizes a data key that has another wrap at each place", (t) => {
  const box = withReturningKeys(t, { cheapScrypt: true });
  const blocks = parse(box.bytes("t"));
  const forA = blocks.find(isKey).fields[0];
  const rewrapped = (item) =>
    keyBlock(unwrap(item, Buffer.compare(item.fields[0], forA) ? keys.b : keys.a), keys.c);
  box.write({ t: serialize(blocks.map((item) => (isKey(item) ? rewrapped(item) : item))) });
  assert.ok(box.keysIn("t") >= 40);
  const env = { ESTREAM_PASSPHRASE: "one" };
  box.ok("estream rekey -q t -i ../c --rotate -p -r ../a.pub -o out; estream verify out", { env });
  assert.equal(box.keysIn("out"), 2);
});

test("replacing a post-quantum recipient by a classical one is warned of", (t) => {
  const box = sandbox(t).write({ file: "content" });
  box.ok("for key in pq next; do estream keygen --type pq -o $key; done");
  box.ok("estream pack file -r pq.pub -o t; estream rekey -q t -i pq -r next.pub -o out");
  for (const options of ["-o out", "--rotate -o out", "--dry-run"]) {
    const line = `estream rekey -q t -i pq -r ../a.pub ${options}`;
    box.says(line, 0, /warning: .*classical recipient replaces a post-quantum one/);
  }
});
