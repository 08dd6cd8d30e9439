// The main commands on Windows Node. Starting a process is slow under Wine, so each does a lot.
import assert from "node:assert/strict";
import fs from "node:fs";
import { createServer } from "node:net";
import { join } from "node:path";
import { PassThrough } from "node:stream";
import { buffer } from "node:stream/consumers";
import { test } from "node:test";
import { fileURLToPath, pathToFileURL } from "node:url";
import { noise, prose, sha256 } from "../support/data.js";
import { keys } from "../support/keys.js";
import { until, windowsBox } from "./box.js";
import { TREE } from "./tree.js";

// The installed library makes and reads the archives that are only a test's setting.
const library = await import(pathToFileURL(join(process.env.ESTREAM_BIN, "../../dist/index.js")));

async function archiveOf(files) {
  const output = new PassThrough();
  const archive = buffer(output);
  const writer = new library.Writer(output);
  await writer.addKey(keys.a);
  for (const [name, content] of Object.entries(files)) await writer.addStream(name, content);
  await writer.close();
  return archive;
}

/** The text of each stream, by its name. */
async function contents(archive, key = keys.a) {
  const found = {};
  for await (const entry of new library.Reader(archive, { keys: [key] })) {
    found[entry.name] = String(await entry.bytes());
  }
  return found;
}

const filesIn = async (archive) =>
  Object.keys(await contents(archive)).filter((name) => !name.endsWith("/"));

/** The text of each file below a folder, by its name with slashes. */
function onDisk(box, folder) {
  const entries = fs.readdirSync(box.path(folder), { recursive: true });
  const files = entries.filter((name) => fs.statSync(box.path(join(folder, name))).isFile());
  return Object.fromEntries(
    files.map((name) => [name.replaceAll("\\", "/"), box.read(join(folder, name))]),
  );
}

const lines = (bytes) => String(bytes).trimEnd().split("\n");

test("a tree goes through keygen, pack, list, verify, debug and unpack", async (t) => {
  const box = windowsBox(t, TREE);
  const time = new Date("2020-02-03T04:05:06Z");
  for (const name of ["d/a.txt", "d/sub"]) fs.utimesSync(box.path(name), time, time);
  await box.ok("keygen --bits 2048 -o key");
  await box.ok("keygen --type ed25519 -o signer");
  await box.says("keygen -o KEY", 1, /already exists/);
  await box.ok("pack d -r key.pub --sign signer -o t");
  assert.deepEqual(lines(await box.ok("list t")), [
    "d/",
    "d/a.txt",
    "d/empty",
    "d/größe 日本.txt",
    "d/sub/",
    "d/sub/b.txt",
  ]);
  assert.match(String(await box.ok("verify t -i key --signer signer.pub")), /ok, 6 streams/);
  assert.match(String(await box.ok("debug t -i key")), /"d\/sub\/b.txt"[^]*seal-close[^]*eof/);
  await box.ok("unpack t -i key -C out\\deep");
  assert.deepEqual(onDisk(box, "out/deep"), TREE);
  for (const name of ["d/a.txt", "d/sub"])
    assert.deepEqual(fs.statSync(box.path(`out/deep/${name}`)).mtime, time);
  assert.deepEqual(box.ls(), ["d", "key", "key.pub", "out", "signer", "signer.pub", "t"]);
});

test("modes are stored as a Unix user needs them", async (t) => {
  const box = windowsBox(t, TREE);
  fs.chmodSync(box.path("d/a.txt"), 0o444);
  await box.ok("pack -z d -r ..\\a.pub -o t");
  const entries = lines(await box.ok("list --json t")).map((line) => JSON.parse(line));
  const modes = Object.fromEntries(entries.map(({ name, mode }) => [name, mode]));
  assert.deepEqual(
    ["d/", "d/sub/", "d/sub/b.txt", "d/a.txt"].map((name) => modes[name]),
    [0o755, 0o755, 0o644, 0o444],
  );
  // For from-linux.test.js to unpack.
  if (process.env.ESTREAM_HANDOVER) fs.copyFileSync(box.path("t"), process.env.ESTREAM_HANDOVER);
});

test("unpack replaces files only with --force, read-only ones too", async (t) => {
  const box = windowsBox(t, TREE);
  fs.chmodSync(box.path("d/a.txt"), 0o444);
  await box.ok("pack d -r ..\\a.pub -o t");
  box.write({ "out/d/a.txt": "old", "out/d/sub/b.txt": "old" });
  fs.chmodSync(box.path("out/d/a.txt"), 0o444);
  await box.says("unpack t -i ..\\a -C out", 1, /already exists/);
  assert.deepEqual(onDisk(box, "out"), { "d/a.txt": "old", "d/sub/b.txt": "old" });
  await box.ok("unpack t -i ..\\a -C out --force");
  assert.deepEqual(onDisk(box, "out"), TREE);
  assert.equal(fs.statSync(box.path("out/d/a.txt")).mode & 0o200, 0);
});

test("pipes carry every byte, with and without -z", async (t) => {
  const box = windowsBox(t);
  const data = Buffer.concat([Buffer.from("\r\n\n\x1a\0"), prose(1 << 20), noise(1 << 20)]);
  for (const flags of ["-z", "--checksum xxh3"]) {
    const archive = await box.ok(`pack -r ..\\a.pub ${flags}`, data);
    assert.equal(archive.length < data.length, flags === "-z");
    assert.equal(sha256(await box.ok("unpack -i ..\\a -O", archive)), sha256(data));
  }
});

test("--command runs in cmd, and one that fails leaves the old archive", async (t) => {
  const box = windowsBox(t);
  const pack = (command) => ["pack", "-r", "..\\a.pub", "-o", "t", "--command", command];
  await box.ok(pack("dump=echo %OS%"));
  await box.says(pack("dump=echo half& exit 3"), 1, /exited with 3/);
  assert.deepEqual(await contents(box.read("t", null)), { dump: "Windows_NT\r\n" });
  assert.deepEqual(box.ls(), ["t"]);
});

test("a tree with enough small files for a worker", async (t) => {
  const files = Object.fromEntries(
    Array.from({ length: 1020 }, (_, index) => [`d/${index % 30}/${index}`, `file ${index}`]),
  );
  const box = windowsBox(t, files);
  await box.ok("pack -z d -r ..\\a.pub -o t");
  await box.ok("unpack t -i ..\\a -C out");
  assert.deepEqual(onDisk(box, "out"), files);
});

test("a file of 40 MB", async (t) => {
  const data = noise(40e6);
  const box = windowsBox(t, { big: data });
  await box.ok("pack big -r ..\\a.pub -o t");
  await box.ok("unpack t -i ..\\a -C out");
  assert.equal(sha256(box.read("out/big", null)), sha256(data));
});

test("damage is found, and nothing is unpacked", async (t) => {
  const box = windowsBox(t, { t: (await archiveOf(TREE)).subarray(0, -40) });
  await box.says("unpack t -i ..\\a -C out", 3, /^estream: /);
  assert.deepEqual(box.ls(), ["t"]);
});

test("rekey writes to a file, in place, and under new data keys", async (t) => {
  const box = windowsBox(t, { t: await archiveOf(TREE) });
  const opensOnlyWith = async (key, old) => {
    assert.deepEqual(await contents(box.read("u", null), key), TREE);
    await assert.rejects(contents(box.read("u", null), old), { code: "no-key" });
  };
  await box.ok("rekey -q t -i ..\\a -r ..\\b.pub -o u");
  await opensOnlyWith(keys.b, keys.a);
  await box.ok("rekey -q --in-place u -i ..\\b -r ..\\c.pub");
  await opensOnlyWith(keys.c, keys.b);
  const report = await box.ok("rekey -q --json --in-place --rotate .\\u -i ..\\c -r ..\\a.pub");
  assert.equal(JSON.parse(report).outcome, "rotated");
  await opensOnlyWith(keys.a, keys.c);
  assert.deepEqual(box.ls(), ["t", "u"]);
});

test("a read-only archive is replaced, and stays read-only", async (t) => {
  const box = windowsBox(t, { t: await archiveOf(TREE) });
  fs.chmodSync(box.path("t"), 0o444);
  await box.ok("rekey -q --in-place t -i ..\\a -r ..\\b.pub");
  assert.deepEqual(await contents(box.read("t", null), keys.b), TREE);
  assert.equal(fs.statSync(box.path("t")).mode & 0o200, 0);
  assert.deepEqual(box.ls(), ["t"]);
});

/** The named pipe that stands for the lock on a file. */
const lockOf = (path) => `\\\\.\\pipe\\estream-${sha256(fs.realpathSync.native(path))}`;

/** A server on the pipe, or undefined if that is taken. */
function listen(t, pipe) {
  const server = createServer();
  t.after(() => server.close());
  return new Promise((resolve) =>
    server.on("error", () => resolve(undefined)).listen(pipe, () => resolve(server)),
  );
}

test("rekey --in-place holds one lock, however the name is spelt", async (t) => {
  // The unwrap command runs in the middle of the job, and gives the key only if the lock is there.
  const box = windowsBox(t, { t: await archiveOf(TREE) });
  const probe = fileURLToPath(new URL("unwrap-if-locked.js", import.meta.url));
  box.write({ lock: lockOf(box.path("t")) });
  const command = `"${process.execPath}" "${probe}"`;
  await box.ok([
    ..."rekey -q --in-place ..\\WORK\\T -r ..\\b.pub --unwrap-command".split(" "),
    command,
  ]);
  assert.deepEqual(await contents(box.read("t", null), keys.b), TREE);
});

test("rekey --in-place waits for the lock", async (t) => {
  const before = await archiveOf(TREE);
  const box = windowsBox(t, { t: before });
  const lock = await listen(t, lockOf(box.path("t")));
  if (await listen(t, lockOf(box.path("t"))))
    return t.skip("this Wine lets two servers have one pipe");
  const run = box.start("rekey --in-place t -i ..\\a -r ..\\b.pub");
  await until(() => run.stderr !== "");
  assert.match(run.stderr, /waiting for the lock/);
  assert.deepEqual(box.read("t", null), before);
  lock.close();
  assert.equal((await run.ended).status, 0, run.stderr);
  assert.deepEqual(await contents(box.read("t", null), keys.b), TREE);
});

test("a backslash parts the steps of a rule", async (t) => {
  const box = windowsBox(t, { ...TREE, rules: ".\\d\\g*\r\n" });
  const archive = await box.ok("pack d -r ..\\a.pub --exclude d\\sub --exclude-from rules");
  assert.deepEqual(await filesIn(archive), ["d/a.txt", "d/empty"]);
  const mixed = await box.ok("pack d -r ..\\a.pub --clear d\\sub\\");
  assert.ok(mixed.includes(TREE["d/sub/b.txt"]) && !mixed.includes(TREE["d/a.txt"]));
});

test("a rule that misses by its drive or its case gets a warning", async (t) => {
  const box = windowsBox(t, TREE);
  await box.says(
    ["pack", "d", "-r", "..\\a.pub", "--exclude", box.path("d/sub"), "--exclude", "A.TXT"],
    0,
    /did not exclude "d\/sub\/".*\n.*did not exclude "d\/a.txt"/,
  );
});

test("a backslash parts the steps of a PATTERN", async (t) => {
  const box = windowsBox(t, { t: await archiveOf(TREE) });
  await box.ok("unpack t .\\d\\sub\\ d\\a.* -i ..\\a -C out");
  assert.deepEqual(Object.keys(onDisk(box, "out")).sort(), ["d/a.txt", "d/sub/b.txt"]);
  assert.deepEqual(lines(await box.ok("list t .\\")), Object.keys(TREE));
});

test("names are stored with slashes and no drive", async (t) => {
  const box = windowsBox(t, TREE);
  const whole = box.path("d/empty");
  // As PowerShell's > writes it.
  box.write({ list: Buffer.from(`\ufeffd\\sub\\\r\n.\\d\\a.txt\r\n${whole}\r\n`, "utf16le") });
  const archive = await box.ok("pack -r ..\\a.pub -T list - --name in\\pipe", "data");
  assert.deepEqual(
    await filesIn(archive),
    ["d/a.txt", "d/sub/b.txt", "in/pipe", whole.slice(3).replaceAll("\\", "/")].sort(),
  );
});

test("a bare drive means its current folder, not its root", async (t) => {
  const box = windowsBox(t, { "only-here": "content" });
  const drive = box.path(".").slice(0, 2);
  box.write({ "../t": await box.ok(`pack ${drive} -r ..\\a.pub`) });
  fs.rmSync(box.path("only-here"));
  await box.ok(`unpack ..\\t -i ..\\a -C ${drive}`);
  assert.deepEqual(onDisk(box, "."), { "only-here": "content" });
});

test("-o NUL makes no file", async (t) => {
  const box = windowsBox(t, TREE);
  for (const name of ["NUL", "d\\nul"])
    assert.equal((await box.ok(`pack d -r ..\\a.pub -o ${name}`)).length, 0);
  assert.deepEqual(onDisk(box, "."), TREE);
});

test("NUL reads as an empty file", async (t) => {
  const box = windowsBox(t, { file: "content" });
  assert.deepEqual(await filesIn(await box.ok("pack file -r ..\\a.pub -T NUL")), ["file"]);
});

test("no output gets a name that other programs could not open", async (t) => {
  const box = windowsBox(t, { t: await archiveOf(TREE) });
  await box.says("pack t -r ..\\a.pub -o aux", 1, /name of a device/);
  await box.says("pack t -r ..\\a.pub -o backup.", 1, /last dot or space/);
  await box.says("keygen --type ed25519 -o NUL", 1, /name of a device/);
  await box.says("unpack t -i ..\\a -C out\\NUL", 1, /name of a device/);
  assert.deepEqual(box.ls(), ["t"]);
});

test("names that Windows cannot hold are refused, or left out", async (t) => {
  const misfits = ["nul", "d/COM1.txt", "C:/x", "a:b", "..\\up", "dot."];
  const files = Object.fromEntries(["fine", ...misfits].map((name) => [name, "content"]));
  const box = windowsBox(t, { t: await archiveOf(files) });
  await box.says("unpack t -i ..\\a -C out", 1, /"nul".*name of a device/);
  assert.deepEqual(box.ls(), ["t"]);
  await box.says("unpack t -i ..\\a -C out --keep-going", 6, /COM1/);
  assert.deepEqual([box.ls(), box.ls("out")], [["out", "t"], ["fine"]]);
});

test("names that differ only in case do not overwrite each other", async (t) => {
  const box = windowsBox(t, { t: await archiveOf({ readme: "one", README: "two" }) });
  await box.says("unpack t -i ..\\a -C out --force", 1, /takes as one/);
  assert.deepEqual(box.ls(), ["t"]);
});

test("a key is not overwritten under another spelling", async (t) => {
  const box = windowsBox(t, TREE);
  const before = box.read("../a.pub");
  await box.says("pack d -r ..\\a.pub --force -o ..\\A.PUB", 1, /will not write/);
  assert.equal(box.read("../a.pub"), before);
});
