// The large-file fast path, while things go wrong on a worker or in the file.
import assert from "node:assert/strict";
import { test } from "node:test";
import { nativeKernel } from "../../dist/kernel.js";
import { noise } from "../support/data.js";
import { ID, parse } from "../support/forge.js";
import { hooked, machine, USUAL } from "../support/machines.js";
import { backdate, resize } from "../support/portable.js";
import { sandbox } from "../support/sandbox.js";

const skip = !nativeKernel() && "the native kernel is not built, or is switched off";
const MiB = 1 << 20;
const content = noise(32 * MiB + 5);
const ESTREAM = "node -r ./machine.cjs ../bin/estream";
const PACK = "pack file -r ../a.pub -o t";

/** Runs `act` once, after the first read or write of a batch for which `when` holds. */
const after = (call, act, when = "true") => `{
  const fs = require("node:fs");
  const sh = (line) => require("node:child_process").execSync(line, { stdio: "ignore" });
  const real = fs.${call};
  fs.${call} = (...words) => {
    const [, , , length, position] = words;
    const result = real(...words);
    if (length < ${MiB} || !(${when})) return result;
    try { fs.mkdirSync("met"); } catch { return result; }
    ${act};
    return result;
  };
}`;

/** Workers run `hook`, and the main thread dawdles until one of them has made `met`. */
const waitingFor = (hook, cores) => `${hooked(hook, cores)};
  const fs = require("node:fs");
  const { readSync } = fs;
  const nap = () => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 200);
  fs.readSync = (...words) => {
    if (words[3] > ${MiB} && !fs.existsSync("met")) nap();
    return readSync(...words);
  };`;

/** The main thread dawdles until a worker has come to `act`. */
const onWorker = (call, act, cores) => waitingFor(after(call, act), cores);

function boxWith(t, script, size) {
  const box = sandbox(t).write({
    file: content.subarray(0, size),
    "machine.cjs": script,
    started: "",
  });
  box.ok(backdate("file"));
  return box;
}

function failsCleanly(t, script, lines, message) {
  const box = boxWith(t, script);
  box.ok(`estream ${PACK}; cp t before`);
  for (const line of lines) {
    box.says(`${ESTREAM} ${line}`, 1, message);
    box.ok("rmdir met; cmp t before");
    assert.deepEqual(box.ls(), ["before", "file", "machine.cjs", "started", "t"]);
  }
}

const WRITING = [PACK, "unpack t -i ../a -C out"];

test("a worker that dies with a batch fails the command", { skip }, (t) => {
  const died = /a worker thread died/;
  failsCleanly(t, onWorker("readSync", "process.exit(0)", 4), [PACK, "verify t -i ../a"], died);
  failsCleanly(t, onWorker("writeSync", "process.exit(1)"), WRITING, died);
});

test("a write that fails only once is not tried again", { skip }, (t) => {
  const lose = 'throw Object.assign(new Error("lost a chunk"), { code: "ENOSPC" })';
  failsCleanly(t, onWorker("writeSync", lose), WRITING, /cannot write to "\w+": lost a chunk/);
});

test("a read that fails only once is left to the general path", { skip }, (t) => {
  const box = boxWith(t, onWorker("readSync", 'throw new Error("hiccup")', 4));
  box.ok(`${ESTREAM} ${PACK}; rmdir met; ${ESTREAM} unpack t -i ../a -C out; rmdir met`);
  box.ok("cmp file out/file");
});

test("a worker that cannot load the checksum's package takes no batch", { skip }, (t) => {
  const withoutXxhash = `
    const { dlopen } = process;
    process.dlopen = (module, path, ...flags) => {
      if (!path.includes("xxhash")) return dlopen(module, path, ...flags);
      require("node:fs").mkdirSync("met", { recursive: true });
      throw new Error("no build");
    };`;
  const box = boxWith(t, waitingFor(withoutXxhash));
  box.ok(`${ESTREAM} ${PACK}; test -d met; estream unpack t -i ../a -O | cmp - file`);
});

test("each write starts where the last has ended, however slow a worker is", { skip }, (t) => {
  const inOrder = `{
    const fs = require("node:fs");
    const { writeSync } = fs;
    fs.writeSync = (...words) => {
      if (words[3] >= ${MiB} && fs.fstatSync(words[0]).size !== words[4]) throw new Error("gap");
      return writeSync(...words);
    };
  }`;
  const script = onWorker("readSync", `${inOrder}; sh("sleep 0.1")`, 4) + inOrder;
  const box = boxWith(t, script);
  box.ok(`${ESTREAM} ${PACK}; rmdir met; ${ESTREAM} unpack t -i ../a -C out; rmdir met`);
  box.ok("cmp file out/file");
});

test("an edit of what a worker has read is noticed, and a new link is no edit", { skip }, (t) => {
  const edit = "dd if=/dev/zero of=file bs=1 count=8 seek=${position} conv=notrunc 2> /dev/null";
  const changing = (line) => boxWith(t, onWorker("readSync", `sh(\`${line}\`)`));
  for (const line of [edit, `${edit}; ${backdate("file")}`])
    changing(line).says(`${ESTREAM} ${PACK}`, 1, /"file" changed while/);
  const box = changing("chmod 600 file; ln file twin; mv file moved");
  box.ok(`${ESTREAM} ${PACK}; rmdir met; estream unpack t -i ../a -O | cmp - twin`);
});

test("--keep-going keeps a large file that changes as it was read", { skip }, (t) => {
  const outcomes = [
    ["echo more >> file", "grew", 10 * MiB],
    ["rm file", "vanished", 10 * MiB],
    [resize("file", 7_000_000), "shrank", 7_000_000],
    [resize("file", 7 * MiB), "shrank", 7 * MiB],
    [": > file", "shrank", 4 * MiB + 1],
  ];
  for (const [line, how, size] of outcomes) {
    const hook = after("readSync", `sh("${line}")`, `position === ${3 * MiB}`);
    const box = boxWith(t, machine(1, USUAL) + hook, 10 * MiB);
    box.says(`${ESTREAM} ${PACK} --keep-going`, 6, new RegExp(`"file" ${how} while .*kept as far`));
    box.ok("estream unpack t -i ../a -C out");
    assert.ok(box.bytes("out/file").equals(content.subarray(0, size)), line);
    const last = parse(box.bytes("t")).findLast(({ id }) => id === ID.data);
    assert.notEqual(last.fields[0].length % 16400, 16, "the final fragment is empty");
  }
});
