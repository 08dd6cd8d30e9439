// An option that takes one value, given more than once.
import assert from "node:assert/strict";
import { test } from "node:test";
import { sandbox } from "../support/sandbox.js";

test("different values get a warning that repeats neither, and the last counts", (t) => {
  const box = sandbox(t).write({ file: "text" });
  const line = "estream pack -q file -r ../a.pub -r ../b.pub -o one --output=two";
  box.says(
    `${line} --sign ../a --sign ../b`,
    0,
    /^.*-o or --output takes one.*\n.*--sign takes.*\n$/,
  );
  box.says("estream unpack two -i ../a -C x -Cy --signer ../b.pub", 0, /-C or --directory takes/);
  assert.deepEqual(box.ls(), ["file", "two", "y"]);
  const unwrapping = "estream list two --unwrap-command 'echo hunter2' --unwrap-command true";
  assert.doesNotMatch(box.says(unwrapping, 0, /--unwrap-command takes one/).stderr, /hunter2/);
  box.ok("estream unpack two -i ../a -C z -C z");
});
