// Inputs that once took memory in proportion to their size. A small heap or address space shows that.
import assert from "node:assert/strict";
import { test } from "node:test";
import { bareArchive, block, ID, plainStream, serialize } from "../support/forge.js";
import { QUICK } from "../support/limits.js";
import { onlyOnLinux } from "../support/portable.js";
import { sandbox } from "../support/sandbox.js";

const env = { NODE_OPTIONS: "--max-old-space-size=48" };

test("a list is read in pieces", (t) => {
  const box = sandbox(t).write({ "é報🎉": "x" });
  const blank = `head -c ${QUICK ? 60e6 : 200e6} /dev/zero | tr '\\0' '\\n'`;
  const line = "estream pack --no-encrypt -T - | estream list";
  assert.equal(box.ok(`(${blank}; echo é報🎉) | ${line}`, { env }), "é報🎉\n");
  const repeated = "é報🎉\n".repeat(100_001);
  for (const input of [repeated, `\n${repeated}`, Buffer.from(`\ufeff${repeated}`, "utf16le")])
    assert.equal(box.ok(line, { input, env }), "é報🎉\n");
  box.says(
    "head -c 5000000 /dev/zero | tr '\\0' x > list; estream pack --no-encrypt -T list -o t",
    3,
    /1 MiB for one entry/,
  );
});

test("--rotate refuses a flood of tiny skippable blocks", (t) => {
  // Even at 16 bytes each, an object for every block would overflow the heap.
  const body = Buffer.alloc(QUICK ? 14 : 0);
  const flood = Buffer.alloc(17 << 20, Buffer.of(0xff, body.length, ...body));
  const tail = serialize([...plainStream("x", ""), block(ID.eof)]).subarray(2);
  const box = sandbox(t).write({ t: Buffer.concat([Buffer.of(2, 1), flood, tail]) });
  box.says("estream rekey t --rotate -r ../a.pub -o out", 3, /16 MiB of skippable/, { env });
});

test("many files need no more address space than Node", onlyOnLinux("a working ulimit -v"), (t) => {
  const files = Array.from({ length: 3000 }, (_, index) => [`d/${index}`, "x"]);
  const box = sandbox(t).write({ t: bareArchive(...files) });
  // What Node itself reserves differs between releases, and the work needs a little on top.
  const limit = [1_200_000, 1_500_000, 2_000_000].find(
    (size) => box.run(`ulimit -v ${size - 100_000}; estream verify t`).status === 0,
  );
  box.ok(
    `ulimit -v ${limit}; estream unpack t; head -c ${80 << 20} /dev/zero > d/big; estream pack d -r ../a.pub -o again`,
  );
  assert.match(box.ok("estream verify again -i ../a"), /3,002 streams/);
});
