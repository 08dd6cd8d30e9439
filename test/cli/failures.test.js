import assert from "node:assert/strict";
import { spawn, spawnSync } from "node:child_process";
import fs from "node:fs";
import { test } from "node:test";
import { gzipSync } from "node:zlib";
import { noise, sha256 } from "../support/data.js";
import { ROOT, sandbox, until } from "../support/sandbox.js";
import { vector } from "../support/vectors.js";

const big = noise(8 << 20);
let packedOnce;

function withArchive(t) {
  const box = sandbox(t).write({ big });
  if (packedOnce) return box.write({ t: packedOnce });
  box.ok("estream pack big -r ../a.pub -o t");
  packedOnce = box.bytes("t");
  return box;
}

for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"]) {
  test(`${signal} leaves the old file and no litter`, async (t) => {
    const box = withArchive(t);
    const archive = box.bytes("t");
    const lines = [
      "pack -r ../a.pub -o t",
      "rekey -i ../a -r ../b.pub -o t",
      "unpack -i ../a --force",
      "unpack -i ../a -C new/out",
    ];
    for (const line of lines) {
      const child = box.start(`estream ${line}`);
      child.stdin.write(archive.subarray(0, 3 << 20));
      await until(() => box.ls().length > 2);
      child.kill(signal);
      assert.deepEqual(await child.ended, { status: signal, stderr: "" });
      assert.deepEqual([box.ls(), sha256(box.bytes("t"))], [["big", "t"], sha256(archive)], line);
    }
  });
}

test("a signal is heard while an endless device is being compressed", async (t) => {
  const box = sandbox(t);
  const child = box.start("estream pack /dev/zero -z --no-encrypt -o t");
  await until(() => box.ls().length > 0);
  child.kill("SIGINT");
  assert.equal((await child.ended).status, "SIGINT");
  assert.deepEqual(box.ls(), []);
});

test("running out of room leaves the old file and no litter", (t) => {
  const box = withArchive(t);
  const digests = () => box.ls().map((name) => [name, sha256(box.bytes(name))]);
  const before = digests();
  for (const line of [
    "pack big -r ../a.pub -o t",
    "rekey --in-place t -i ../a -r ../b.pub",
    "unpack t -i ../a --force",
  ]) {
    box.says(`ulimit -f 2000; estream ${line}`, 1, /cannot write to "(t|big)": file too large/);
    assert.deepEqual(digests(), before);
  }
});

test(
  "a full device is an error for every command",
  { skip: !fs.existsSync("/dev/full") && "there is no /dev/full" },
  (t) => {
    const box = withArchive(t);
    for (const line of [
      "pack big --plain-key",
      "unpack t -i ../a -O",
      "list t",
      "debug t",
      "rekey t -i ../a -r ../b.pub",
      "--help",
    ]) {
      box.says(`estream ${line} > /dev/full`, 1, /no space left on device/);
    }
  },
);

test("a closed pipe ends a command quietly with 141", (t) => {
  const box = withArchive(t);
  for (const line of [
    "pack /dev/zero --plain-key",
    "unpack t -i ../a -O",
    "rekey t -i ../a -r ../b.pub",
  ]) {
    const { status, stderr } = box.run(`estream ${line} | head -c 10`);
    assert.deepEqual([status, stderr], [141, ""], line);
  }
});

test("a slow reader gets all of the output, also on a non-blocking pipe", (t) => {
  const box = withArchive(t);
  const nonBlocking = `node --import 'data:text/javascript,process.stdout' "$(command -v estream)"`;
  for (const command of ["estream", nonBlocking])
    box.ok(`${command} unpack t -i ../a -O | (sleep 0.5; cmp - big)`);
});

test("a slow producer's data is passed on", async (t) => {
  const child = sandbox(t).start("bash -c 'estream pack --no-encrypt | estream unpack -O'");
  child.stdin.write("first line\n");
  for await (const chunk of child.stdout) {
    assert.equal(chunk.toString(), "first line\n");
    child.stdin.end();
  }
  assert.equal((await child.ended).status, 0);
});

test("a signal is heard on a pipe that another process has made blocking", async (t) => {
  const box = sandbox(t);
  box.ok("mkfifo fifo");
  const fd = fs.openSync(box.path("fifo"), "r+");
  const words = [`${ROOT}/bin/estream.js`, "pack", "--no-encrypt"];
  const child = spawn(process.execPath, words, { stdio: [fd, "pipe", "ignore"] });
  t.after(() => {
    child.kill("SIGKILL");
    fs.closeSync(fd);
  });
  let received = 0;
  child.stdout.on("data", (chunk) => (received += chunk.length));
  const send = async (size) => {
    const before = received;
    fs.writeSync(fd, noise(size));
    await until(() => received >= before + size);
  };
  await send(1000);
  // Node makes a descriptor that it hands to a child blocking, for all who share it.
  spawnSync("true", { stdio: [fd] });
  await send(16_384);
  child.kill();
  await until(() => child.exitCode !== null || child.signalCode !== null);
  assert.equal(child.signalCode, "SIGTERM");
});

test("a file that is no archive is told for what it is", (t) => {
  const box = withArchive(t);
  const asText = (bytes) => bytes.subarray(0, 5000).toString("latin1");
  const inputs = [
    ["", /empty/],
    ["just some text\n", /not an estream archive\n/],
    [gzipSync("x"), /gzip/],
    [box.bytes("../a"), /PEM key/],
    [Buffer.from(`\ufeff${asText(box.bytes("t"))}`, "utf16le"), /PowerShell.*\n.*-o FILE/],
    [`\ufeff${asText(box.bytes("t"))}`, /PowerShell/],
    [asText(box.bytes("t")), /PowerShell/],
    [vector("rsa").toString("utf8"), /PowerShell/],
  ];
  for (const [input, message] of inputs) box.says("estream list", 3, message, { input });
  box.says("estream list .", 1, /it is a folder/);
  box.says("estream list nowhere", 1, /"nowhere": no such file/);
});
