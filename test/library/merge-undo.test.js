// A merge that fails half way must leave the folder as it found it.
import assert from "node:assert/strict";
import fs from "node:fs";
import { test } from "node:test";
import { unpack } from "estream";
import { sandbox } from "../support/sandbox.js";
import { snapshot } from "../support/snapshot.js";

/** Plays macOS, where `link` follows a symlink. */
function followLinks(t) {
  const { platform } = process;
  const { linkSync } = fs;
  Object.defineProperty(process, "platform", { value: "darwin" });
  t.after(() => Object.defineProperty(process, "platform", { value: platform }));
  t.mock.method(fs, "linkSync", (from, to) => linkSync(fs.realpathSync(from), to));
}

for (const [where, prepare] of Object.entries({ here: () => {}, "on macOS": followLinks })) {
  test(`a failed merge puts back the symlinks that it replaced, ${where}`, async (t) => {
    const box = sandbox(t).write({ "new/a": "", "new/b/f": "", "new/c": "", target: "outside" });
    box.ok("estream pack -C new a b c --no-encrypt -o t");
    box.ok("mkdir out; for name in a b c; do ln -s ../target out/$name; done");
    const before = snapshot(box.path("out"), { times: false });
    prepare(t);
    const { renameSync } = fs;
    let arrivals = 0;
    t.mock.method(fs, "renameSync", (from, to) => {
      if (/\/out\/[abc]$/.test(to) && ++arrivals === 3) throw new Error("the disk failed");
      renameSync(from, to);
    });
    await assert.rejects(unpack(box.path("t"), box.path("out"), { force: true }), /disk failed/);
    assert.deepEqual(snapshot(box.path("out"), { times: false }), before);
  });
}
