import assert from "node:assert/strict";
import { test } from "node:test";
import { noise } from "../support/data.js";
import { ROOT, sandbox } from "../support/sandbox.js";

test("repair.sh mends a damaged archive", (t) => {
  const box = sandbox(t).write({ file: noise(1 << 20) });
  const script = `'${ROOT}/examples/repair.sh'`;
  box.ok(`estream pack file -r ../a.pub -o t.estream; ${script} protect t.estream`);
  const whole = box.bytes("t.estream");
  box.write({ "t.estream": Buffer.from(whole).fill(0, 0, 4096).fill(0, 500_000, 510_000) });
  assert.match(box.ok(`${script} repair t.estream ../a`), /: ok, 1 stream/);
  assert.ok(box.bytes("t.estream").equals(whole));
});
