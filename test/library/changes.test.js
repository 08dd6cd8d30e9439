// A change that leaves a file's times as they are: the end of a write, or another in the same tick.
import assert from "node:assert/strict";
import fs from "node:fs";
import { syncBuiltinESMExports } from "node:module";
import { test } from "node:test";
import { pack } from "estream";
import { settledAt } from "../../dist/tree/read/steady-file.js";
import { collector, texts } from "../support/archives.js";
import { keys } from "../support/keys.js";
import { sandbox } from "../support/sandbox.js";

test("a file settles after a tick of its file system's clock", (t) => {
  t.mock.method(Date, "now", () => 10_500);
  assert.equal(settledAt(10_499.5, 8), 10_519.5);
  assert.equal(settledAt(10_000, 8), 12_020);
  // Neither /proc nor a server whose clock is ahead may cost a wait for each file.
  assert.equal(settledAt(10_499.5, 0), 0);
  assert.equal(settledAt(70_000.5, 8), 0);
});

for (const size of [10, 2 << 20]) {
  test(`a file of ${size} bytes is not read while its last write may be under way`, async (t) => {
    const box = sandbox(t).write({ "d/a": "", "d/file": "x".repeat(size) });
    const { ctimeMs, ino } = fs.statSync(box.path("d/file"));
    t.mock.method(Date, "now", () => Math.floor(ctimeMs));
    // The rest of the write lands during the wait, and the times stay as its start set them.
    const stats = fs.statSync(box.path("d/file"), { bigint: true });
    const { setTimeout } = globalThis;
    t.mock.method(globalThis, "setTimeout", (...words) => {
      fs.writeFileSync(box.path("d/file"), "y".repeat(size), { flag: "r+" });
      return setTimeout(...words);
    });
    const { fstatSync } = fs;
    t.mock.method(fs, "fstatSync", (fd, options) =>
      fstatSync(fd).ino === ino ? stats : fstatSync(fd, options),
    );
    syncBuiltinESMExports();
    t.after(() => {
      t.mock.restoreAll();
      syncBuiltinESMExports();
    });
    const archive = collector();
    await pack("d", archive, { directory: box.path("."), recipients: keys.a });
    const stored = await texts(archive.bytes(), { keys: keys.a });
    assert.ok(stored["d/file"] === "y".repeat(size));
  });
}
