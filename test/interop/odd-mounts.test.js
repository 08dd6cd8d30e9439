// odd-mount.c plays SMB, NFS and the like on a local disk.
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { once } from "node:events";
import fs from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { after, test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { ROOT, sandbox } from "../support/sandbox.js";

const folder = fs.mkdtempSync(join(tmpdir(), "estream-odd-mount-"));
after(() => fs.rmSync(folder, { recursive: true }));
const library = join(folder, "odd-mount.so");
execFileSync("gcc", [
  "-shared",
  "-fPIC",
  "-o",
  library,
  `${ROOT}/test/interop/odd-mount.c`,
  "-ldl",
]);

const REKEY = "estream rekey -q --in-place t -i ../a -r ../b.pub";
const playing = (habit, native = "1") => ({
  LD_PRELOAD: library,
  ODD_MOUNT: habit,
  ESTREAM_NATIVE: native,
  UV_USE_IO_URING: "0",
});

function packed(t) {
  const box = sandbox(t).write({ file: "content" });
  box.ok("estream pack file -r ../a.pub -o t");
  return box;
}

for (const [way, native] of Object.entries({ with: "1", without: "0" })) {
  test(`rekey --in-place reads a file that it has locked on SMB, ${way} the kernel`, (t) => {
    const box = packed(t);
    const env = playing("smb", native);
    box.says("flock t estream verify t", 1, /permission denied/, { env });
    box.ok(REKEY, { env });
    assert.equal(box.ok("estream unpack t -i ../b -O"), "content");
  });

  test(`rekey --in-place waits for another machine's lock on NFS, ${way} the kernel`, async (t) => {
    const box = packed(t);
    const other = box.start("flock t sh -c 'echo held; cat'");
    t.after(() => other.stdin.end());
    await once(other.stdout, "data");
    const child = box.start(REKEY.replace(" -q", ""), playing("nfs", native));
    assert.match(String(await once(child.stderr, "data")), /waiting for the lock/);
    box.ok("estream verify t -i ../a");
    other.stdin.end();
    assert.equal((await child.ended).status, 0);
    box.ok("estream verify t -i ../b");
  });

  test(`a file of any size that is rewritten within one read fails, ${way} the kernel`, async (t) => {
    const box = sandbox(t).write({ "d/a": "a", "d/z": "z" });
    const env = playing("rewritten", native);
    for (const size of [2, 5000, 700_000, 3 << 20]) {
      box.write({ "d/busy": Buffer.alloc(size) });
      await sleep(30);
      box.says("estream pack d --no-encrypt -o t", 1, /"d\/busy" changed while/, { env });
      assert.deepEqual(box.ls(), ["d"]);
    }
    box.write({ "d/busy": "small" });
    box.says("estream pack d --no-encrypt --keep-going -o t", 6, /"d\/busy" changed/, { env });
    assert.equal(box.ok("estream list t"), "d/\nd/a\nd/busy\nd/z\n");
  });
}

test("an archive that only NFS would need to be writable is still rekeyed", (t) => {
  const box = sandbox(t, { unprivileged: true });
  box.ok("echo content | estream pack -r ../a.pub -o t; chmod 400 t");
  fs.copyFileSync(library, box.path("mount.so"));
  box.ok(REKEY, { env: { ...playing("nfs"), LD_PRELOAD: box.path("mount.so") } });
  box.ok("estream verify t -i ../b");
});

test("names that are not UTF-8 pack and unpack where folders list no types", (t) => {
  const box = sandbox(t);
  box.ok(String.raw`mkdir -p d/$'caf\xe9'/sub; echo 1 > d/$'\xff'; echo 2 > d/$'caf\xe9'/sub/x
    ln -s sub d/$'caf\xe9'/link`);
  const env = playing("untyped");
  box.ok("estream pack d --no-encrypt -o t; estream pack d --no-encrypt -o t", { env });
  box.ok("estream unpack t -C out; estream unpack t -C out --force", { env });
  box.ok("diff -r --no-dereference d out/d");
  assert.deepEqual(box.ls("out"), ["d"]);
});

test("where folders list no types, link/.. is still the folder above the link's target", (t) => {
  const box = sandbox(t).write({ "real/d/x/file": "", "real/sub/y": "", "d/x": "" });
  const line = "ln -s real/sub link; estream pack link/../d --no-encrypt | estream list";
  assert.equal(box.ok(line, { env: playing("untyped") }), "d/\nd/x/\nd/x/file\n");
});

test("an entry whose type cannot be found is named, and is not left out in silence", (t) => {
  const box = sandbox(t, { unprivileged: true });
  fs.copyFileSync(library, box.path("mount.so"));
  box.ok("mkdir d; echo x > d/file; chmod 400 d");
  const env = { ...playing("untyped"), LD_PRELOAD: box.path("mount.so") };
  box.says("estream pack d --no-encrypt -o t", 1, /"d\/file": permission denied/, { env });
});
