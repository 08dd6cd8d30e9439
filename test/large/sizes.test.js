import assert from "node:assert/strict";
import fs from "node:fs";
import { test } from "node:test";
import { block, ID, NONE, serialize } from "../support/forge.js";
import { sandbox } from "../support/sandbox.js";

for (const option of ["", "-z"]) {
  test(`a file past 8 GiB comes back exact ${option}`, (t) => {
    const box = sandbox(t).write({ sparse: "" });
    fs.truncateSync(box.path("sparse"), 2 ** 33 + 1);
    fs.appendFileSync(box.path("sparse"), "the end");
    box.ok(`estream pack sparse ${option} -r ../a.pub | estream unpack -i ../a -O | cmp - sparse`);
  });
}

test("a data block and a skippable block of 4 GiB stream through", (t) => {
  const framed = (blocks) => serialize(blocks).subarray(2);
  const box = sandbox(t).write({
    start: Buffer.concat([
      serialize([block(ID.plain, "x", NONE, 0)]),
      Buffer.from("05ceffffffffc6fffffffa", "hex"),
    ]),
    middle: Buffer.from("ffceffffffff", "hex"),
    end: framed([block(ID.end, NONE), block(ID.eof)]),
  });
  const zeros = (count) => `<(head -c ${count} /dev/zero)`;
  const archive = `cat start ${zeros(0xfffffffa)} middle ${zeros(0xffffffff)} end`;
  const size = box.ok(
    `${archive} | estream rekey -q -r ../a.pub 2>/dev/null | estream unpack -O | wc -c`,
  );
  assert.equal(Number(size), 0xfffffffa);
});
