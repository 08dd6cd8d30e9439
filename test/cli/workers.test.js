// The same work on machines where worker threads are absent, plentiful or failing.
import assert from "node:assert/strict";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { noise, prose } from "../support/data.js";
import { bareArchive } from "../support/forge.js";
import { QUICK } from "../support/limits.js";
import { hooked, machine, USUAL } from "../support/machines.js";
import { sandbox, until } from "../support/sandbox.js";
import { sampled } from "../support/sweep.js";

/** A machine on which the first large write fails, and a second try would not. */
const LOSING_A_WRITE = `${machine(2, USUAL)}
  const fs = require("node:fs");
  const { writev } = fs;
  fs.writev = (fd, chunks, position, done) => {
    if (fs.existsSync("met")) return writev(fd, chunks, position, done);
    fs.writeFileSync("met", "");
    done(Object.assign(new Error("lost a chunk"), { code: "ENOSPC" }));
  };`;

/** A worker that dies as it reads its first task. */
const DYING_IN_A_TASK = hooked(`
  JSON.parse = () => {
    require("node:fs").writeFileSync("met", "");
    process.exit(1);
  };`);

const MACHINES = {
  "one core": machine(1, USUAL),
  "many cores": machine(16, USUAL),
  "a worker cannot be made": machine(4, 'throw new Error("EAGAIN");'),
  "a worker dies as it starts": machine(4, 'return new Worker("/missing.js", options);'),
  "a worker never gets going": machine(
    4,
    'return new Worker("setInterval(() => {}, 1000)", { ...options, eval: true });',
  ),
};

const text = prose(1 << 20);
const large = Buffer.concat(Array.from({ length: 24 }, (_, n) => [noise(300_001, n), text]).flat());
// A twelfth is enough to start a worker, though that may then find little left to do.
const SHARE = QUICK ? 1 / 12 : 1;
/** A worker starts once tasks have taken some time. This clock jumps at each reading, so that they do on any machine. */
const SLOW_TASKS = `{
  const { uptime } = process;
  let readings = 0;
  process.uptime = () => uptime() + 0.0002 * readings++;
}`;
const part = large.subarray(0, SHARE * large.length);

for (const [name, script] of Object.entries(MACHINES)) {
  test(`a tree comes back exact: ${name}`, (t) => {
    const box = sandbox(t).write({
      "machine.cjs": SLOW_TASKS + script,
      started: "",
      "d/large": part,
    });
    for (let index = 0; index < SHARE * 2500; index++)
      box.write({ [`d/${index % 9}/${index}`]: text.subarray(index, 3 * index) });
    const env = { NODE_OPTIONS: `--require ${box.path("machine.cjs")}` };
    for (const option of ["", "-z --hide-names"]) {
      box.ok(`estream pack d ${option} -r ../a.pub | estream unpack -i ../a -C out`, { env });
      box.ok("diff -r d out/d; rm -r out");
    }
    box.ok("estream pack d -r ../a.pub -o t; estream unpack t -i ../a -C out", { env });
    box.ok("diff -r d out/d");
    assert.equal(box.read("started") === "", name === "one core");
  });
}

test("a small job starts no worker", (t) => {
  // The pool measures elapsed time, so a busy machine would make any job look long.
  const cpuClock = "process.uptime = () => process.cpuUsage().user / 1e6;";
  const script = cpuClock + machine(16, USUAL);
  const box = sandbox(t).write({ "machine.cjs": script, "d/a": "one", "d/b": "two" });
  const env = { NODE_OPTIONS: `--require ${box.path("machine.cjs")}` };
  box.ok("estream pack d -z -r ../a.pub -o t; estream unpack t -i ../a -C out", { env });
  assert.deepEqual(box.ls(), ["d", "machine.cjs", "out", "t"]);
});

test("a write that fails on a worker fails the command, and leaves nothing", (t) => {
  const content = Buffer.concat(Array(QUICK ? 1 : 4).fill(large));
  const kibibytes = content.length >> 10;
  const box = sandbox(t).write({ large: content });
  box.ok("estream pack large -r ../a.pub -o t");
  const lines = [
    "pack large -r ../a.pub -o t",
    "unpack t -i ../a -C out",
    "rekey t -i ../a -r ../b.pub --in-place",
  ];
  // The second limit is met by the last large chunk.
  for (const limit of sampled([Math.floor(0.8 * kibibytes), kibibytes - 100])) {
    for (const line of lines) box.says(`ulimit -f ${limit}; estream ${line}`, 1, /file too large/);
  }
  assert.deepEqual(box.ls(), ["large", "t"]);
  box.ok("estream verify t -i ../a");
});

/** Runs a pack of a pipe, which is fed until the machine has met its fault. */
async function packUntilFault(box) {
  const child = box.start("node -r ./machine.cjs ../bin/estream pack -r ../a.pub -o t");
  for (let fed = 0; !box.ls().includes("met") && child.exitCode === null; fed++) {
    assert.ok(fed < 500, "the fault was never met");
    await new Promise((resolve) => child.stdin.write(large.subarray(0, 4 << 20), resolve));
  }
  return child;
}

test("a write that fails only once is not tried again, and does not wait for more input", async (t) => {
  const box = sandbox(t).write({ "machine.cjs": LOSING_A_WRITE });
  const child = await packUntilFault(box);
  await until(() => child.exitCode !== null);
  const { status, stderr } = await child.ended;
  assert.deepEqual(
    [status, box.ls().filter((name) => name !== "started")],
    [1, ["machine.cjs", "met"]],
  );
  assert.match(stderr, /cannot write to "t": lost a chunk/);
});

test("a pack goes on when a worker dies in a task", async (t) => {
  const box = sandbox(t).write({ "machine.cjs": DYING_IN_A_TASK });
  const child = await packUntilFault(box);
  child.stdin.end();
  assert.deepEqual(await child.ended, { status: 0, stderr: "" });
  box.ok("estream verify t -i ../a");
});

/** A worker that dies in place of its fifth `call`, which is within a group of small files. */
const dyingAt = (call) =>
  hooked(`
    const fs = require("node:fs");
    const real = fs.${call};
    let count = 0;
    fs.${call} = (...words) => {
      if (++count !== 5) return real(...words);
      fs.mkdirSync("met");
      process.exit(1);
    };`);

/** Unpacks small files from a pipe, which is fed until a worker has died, and then gets `last`. */
async function unpackUntilWorkerDies(box, ...last) {
  const child = box.start("node -r ./machine.cjs ../bin/estream unpack -C out");
  const head = bareArchive().subarray(0, 2);
  const end = bareArchive().subarray(2);
  const names = [];
  child.stdin.write(head);
  while (!box.ls().includes("met") && child.exitCode === null) {
    const more = Array.from({ length: 100 }, (_, index) => String(names.length + index));
    names.push(...more);
    const blocks = bareArchive(...more.map((name) => [name, name])).subarray(2, -end.length);
    child.stdin.write(blocks);
    await sleep(40);
  }
  child.stdin.end(bareArchive(...last).subarray(2));
  return { names, ...(await child.ended) };
}

for (const call of ["openSync", "writeSync"]) {
  test(`an unpack goes on when a worker dies at ${call} in a group of files`, async (t) => {
    const box = sandbox(t).write({ "machine.cjs": dyingAt(call) });
    const { names, ...ending } = await unpackUntilWorkerDies(box);
    assert.deepEqual(ending, { status: 0, stderr: "" });
    assert.equal(box.ls("out").length, names.length);
    for (const name of names) assert.equal(box.read(`out/${name}`), name);
  });
}

test("two streams of one name are still refused after a worker has died", async (t) => {
  const box = sandbox(t).write({ "machine.cjs": dyingAt("writeSync") });
  const { stderr } = await unpackUntilWorkerDies(box, ["7", "again"]);
  assert.match(stderr, /two streams would be written to "7"/);
});

test("a runtime that is not Node gets no worker", (t) => {
  const box = sandbox(t).write({ large: part });
  for (const runtime of ["deno", "bun"]) {
    box.write({
      "machine.cjs": `${SLOW_TASKS} process.versions.${runtime} = "2"; ${machine(4, USUAL)}`,
    });
    const env = { NODE_OPTIONS: `--require ${box.path("machine.cjs")}` };
    box.ok("estream pack large -z -r ../a.pub -o t; estream unpack t -i ../a -O | cmp - large", {
      env,
    });
    assert.deepEqual(box.ls(), ["large", "machine.cjs", "t"]);
  }
});
