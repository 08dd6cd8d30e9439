import assert from "node:assert/strict";
import fs from "node:fs";
import { test } from "node:test";
import { bareArchive } from "../support/forge.js";
import { QUICK } from "../support/limits.js";
import { MAKE_ODD_TREE } from "../support/odd-tree.js";
import { ROOT, sandbox, until } from "../support/sandbox.js";
import { snapshot } from "../support/snapshot.js";

const mode = (path) => fs.statSync(path).mode & 0o7777;

test("a tree of oddities comes back as it was, for a user who is not root", (t) => {
  const box = sandbox(t, { unprivileged: true });
  box.ok(MAKE_ODD_TREE);
  box.ok(
    "estream pack tree -r ../a.pub -o t.estream && umask 077 && estream unpack t.estream -i ../a -C out",
  );
  assert.deepEqual(snapshot(box.path("out/tree")), snapshot(box.path("tree")));
  assert.deepEqual(box.ls("out"), ["tree"]);
});

for (const options of ["-z --hide-names", "--no-seal --checksum xxh3"]) {
  test(`the same through a pipe, with ${options}`, (t) => {
    const box = sandbox(t);
    box.ok(MAKE_ODD_TREE);
    box.ok(`estream pack tree -r ../a.pub ${options} | estream unpack -i ../a -C out`);
    assert.deepEqual(snapshot(box.path("out/tree")), snapshot(box.path("tree")));
  });
}

test("this project's node_modules comes back as it was, with few descriptors", (t) => {
  const box = sandbox(t);
  const TREE = QUICK ? "node_modules/eslint" : "node_modules";
  box.ok('ulimit -n 40; estream pack -C "$ROOT" "$TREE" -r ../a.pub | estream unpack -i ../a', {
    env: { ROOT, TREE },
  });
  assert.deepEqual(snapshot(box.path(TREE)), snapshot(fs.realpathSync(`${ROOT}/${TREE}`)));
});

test("every millisecond of an mtime survives", (t) => {
  const box = sandbox(t);
  for (let index = 0; index < 1000; index++) {
    box.write({ [`tree/${index}`]: "" });
    const seconds = (index % 2 ? 1_700_000_000 : -1000) + index / 1000 + 1e-7;
    fs.utimesSync(box.path(`tree/${index}`), 0, String(seconds));
  }
  box.ok("estream pack tree --no-encrypt | estream unpack -C out");
  assert.deepEqual(snapshot(box.path("out/tree")), snapshot(box.path("tree")));
});

test("an mtime in whole seconds comes back with no fraction", (t) => {
  const box = sandbox(t);
  for (const seconds of [-312_753_294n, 0n, 1_700_000_000n]) {
    const input = bareArchive(["file", "", { type: "file", mtime: Number(seconds) * 1e6 }]);
    box.ok("estream unpack --force", { input });
    assert.equal(fs.statSync(box.path("file"), { bigint: true }).mtimeNs, seconds * 10n ** 9n);
  }
});

test("setuid and setgid are not restored", (t) => {
  const box = sandbox(t);
  box.ok("estream unpack", {
    input: bareArchive(
      ["su", "", { type: "file", mode: 0o6755 }],
      ["d/", "", { type: "directory", mode: 0o2750 }],
    ),
  });
  assert.deepEqual([mode(box.path("su")), mode(box.path("d"))], [0o755, 0o750]);
});

test("staged data is closed to others", async (t) => {
  const box = sandbox(t);
  const packing = box.start("estream pack -r ../a.pub -o t.estream");
  // It is created as any new file is, to learn that mode, and closed before a byte is written.
  await until(() => box.ls().length === 1 && fs.statSync(box.path(box.ls()[0])).size > 0);
  assert.equal(mode(box.path(box.ls()[0])), 0o600);
  packing.stdin.end("data");
  await packing.ended;
  assert.equal(mode(box.path("t.estream")), 0o644);

  const unpacking = box.start("estream unpack -i ../a");
  unpacking.stdin.write(box.bytes("t.estream"));
  await until(() => box.ls().length === 2);
  assert.equal(mode(box.path(box.ls()[0])), 0o700);
  unpacking.stdin.end();
  await unpacking.ended;
  assert.deepEqual(box.ls(), ["stdin", "t.estream"]);
});

test("a tree may be 1,024 levels deep, and no deeper", (t) => {
  const box = sandbox(t);
  const deepest = `${"d/".repeat(1023)}f`;
  box.write({ [deepest]: "deep" }).ok("estream pack d --no-encrypt | estream unpack -C out");
  assert.equal(box.read(`out/${deepest}`), "deep");
  box.says("estream pack out --no-encrypt -o t.estream", 3, /1024 levels/);
  box.says("estream unpack -C other", 3, /1024 levels/, {
    input: bareArchive([`d/${deepest}`, ""]),
  });
});
