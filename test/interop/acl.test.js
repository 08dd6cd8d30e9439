import assert from "node:assert/strict";
import { test } from "node:test";
import { sandbox } from "../support/sandbox.js";

for (const native of ["1", "0"]) {
  test(`a replaced archive keeps its ACL, or its lack of one (ESTREAM_NATIVE=${native})`, (t) => {
    const box = sandbox(t).write({ file: "x" });
    box.ok("for name in with without; do estream pack file -r ../a.pub -o $name; done");
    box.ok("chmod 600 with; setfacl -m u:1234:rw with; setfacl -d -m u:4321:rw .");
    const before = box.ok("getfacl with without");
    for (const line of ["pack file -r ../a.pub -o", "rekey -q -i ../a -r ../b.pub --in-place"]) {
      box.ok(`estream ${line} with; estream ${line} without`, { env: { ESTREAM_NATIVE: native } });
      assert.equal(box.ok("getfacl with without"), before);
    }
  });
}
