import assert from "node:assert/strict";
import { test } from "node:test";
import { ROOT, sandbox } from "../support/sandbox.js";
import { vector } from "../support/vectors.js";

for (const option of ["", "--rotate"]) {
  test(`rotate-remote.sh ${option} replaces only the objects that verify, and can run again`, (t) => {
    const box = sandbox(t).write({
      "bucket/a b/good.estream": vector("rsa"),
      "bucket/bad.estream": vector("swapped-fragments"),
      "bucket/cut.estream": vector("cut-between-streams"),
    });
    const line = `'${ROOT}/examples/rotate-remote.sh' :local:bucket ../a ../b ${option}`;
    const { status, stderr } = box.run(line);
    assert.deepEqual([status, stderr.match(/left as it was/g).length], [1, 2]);
    assert.deepEqual(box.bytes("bucket/bad.estream"), vector("swapped-fragments"));
    assert.deepEqual(box.ls("bucket"), ["a b", "bad.estream", "cut.estream"]);
    box.ok("estream verify 'bucket/a b/good.estream' -i ../b");
    assert.equal(box.run(`rm bucket/*.estream; ${line}`).status, 0);
  });
}

test("rotate-remote.sh keeps the successor when a move has deleted the original and failed", (t) => {
  const box = sandbox(t).write({
    "bucket/only.estream": vector("rsa"),
    "failing/rclone": `#!/bin/sh
      PATH=\${PATH#*:}
      [ "$1" = moveto ] || exec rclone "$@"
      rclone deletefile "$4"; exit 1`,
  });
  const line = `'${ROOT}/examples/rotate-remote.sh' :local:bucket ../a ../b`;
  const { status, stderr } = box.run(`chmod +x failing/rclone; PATH=$PWD/failing:$PATH ${line}`);
  assert.equal(status, 1);
  assert.doesNotMatch(stderr, /left as it was/);
  assert.equal(box.run(line).status, 1);
  box.run(/finish with: (.*)/.exec(stderr)[1]);
  box.ok("estream verify bucket/only.estream -i ../b");
});
