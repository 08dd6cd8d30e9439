// A package that loads in the middle of a job may have Node set up process.stdin, process.stdout and
// process.stderr. Most of these tests do the same at a chosen moment, and so need no particular package.
import assert from "node:assert/strict";
import { constants } from "node:fs";
import { test } from "node:test";
import { noise } from "../support/data.js";
import { onlyOnLinux } from "../support/portable.js";
import { runAsync, s3Environment, serve } from "../support/relay.js";
import { ROOT, sandbox } from "../support/sandbox.js";

const LIBRARY = `await import(${JSON.stringify(`${ROOT}/dist/index.js`)})`;
const content = noise(3 << 20);

/** Defines `setUp`, which then writes the file `ready` to let the other process go on. */
const SET_UP = `
const fs = require("node:fs");
function setUp() {
  try {
    void [process.stdin, process.stdout, process.stderr];
  } finally {
    fs.writeFileSync("ready", "");
  }
}`;

/** Sets up the streams once the event loop is watching the input. */
const WHILE_WATCHING = `${SET_UP}
const { Socket } = require("node:net");
const { resume } = Socket.prototype;
Socket.prototype.resume = function () {
  Socket.prototype.resume = resume;
  setImmediate(setUp);
  return resume.call(this);
};`;

/** Sets up the streams once a write to stdout is under way. */
const WHILE_WRITING = `${SET_UP}
const { writev } = fs;
fs.writev = (fd, ...rest) => {
  if (fd === 1) setImmediate(setUp);
  return writev(fd, ...rest);
};`;

// The input stays empty until a read has failed with EAGAIN.
const ON_MACOS = `
Object.defineProperty(process, "platform", { value: "darwin" });
const fs = require("node:fs");
const { read } = fs;
fs.read = (fd, ...rest) => {
  if (fd !== 0) return read(fd, ...rest);
  void process.stdin;
  const done = rest.pop();
  read(fd, ...rest, (error, ...results) => {
    if (error?.code === "EAGAIN") fs.writeFileSync("ready", "");
    done(error, ...results);
  });
};
for (const key of Object.getOwnPropertySymbols(read)) fs.read[key] = read[key];`;

const PRODUCER = "{ until [ -e ready ]; do sleep 0.01; done; cat content; }";

// The checksum's native package would not load where the platform is only played.
const PACKERS = {
  command: "node -r ./hook.cjs ../bin/estream pack --no-encrypt --checksum none",
  library: "node -r ./hook.cjs pack.mjs",
};

function boxWith(t, hook) {
  return sandbox(t).write({
    content,
    "hook.cjs": hook,
    "pack.mjs": `const { pack } = ${LIBRARY}; await pack("-", "-", { encrypt: false, checksum: "none" });`,
  });
}

for (const [name, pack] of Object.entries(PACKERS)) {
  test(`the ${name} keeps reading a pipe when Node sets up its streams`, (t) => {
    boxWith(t, WHILE_WATCHING).ok(`${PRODUCER} | ${pack} | estream unpack -O | cmp - content`);
  });

  test(`the ${name} keeps reading a socket when Node sets up its streams`, async (t) => {
    const box = boxWith(t, WHILE_WATCHING);
    const child = box.start(`${pack} > t`);
    box.ok(`${PRODUCER} > /dev/null`);
    child.stdin.end(content);
    assert.deepEqual(await child.ended, { status: 0, stderr: "" });
    box.ok("estream unpack t -O | cmp - content");
  });

  test(`the ${name} keeps writing to a full pipe when Node sets up its streams`, (t) => {
    const consumer = "{ until [ -e ready ]; do sleep 0.01; done; estream unpack -O; }";
    boxWith(t, WHILE_WRITING).ok(`${pack} < content | ${consumer} | cmp - content`);
  });

  test(`on macOS, the ${name} keeps reading a named FIFO that Node makes non-blocking`, (t) => {
    const box = boxWith(t, ON_MACOS);
    box.ok(`mkfifo fifo; ${PRODUCER} > fifo & ${pack} < fifo > t`);
    box.ok("estream unpack t -O | cmp - content");
  });
}

/** Takes one upload, whole or in parts, and gives its endpoint and a way to get its bytes. */
async function uploadServer(t, onRequest) {
  const parts = [];
  const { url } = await serve(t, async (request, response) => {
    onRequest();
    const body = Buffer.concat(await request.toArray());
    const number = new URL(request.url, url).searchParams.get("partNumber") ?? 1;
    if (request.method === "PUT") parts[number - 1] = body;
    const result = "<Result><UploadId>1</UploadId><ETag>1</ETag></Result>";
    response.writeHead(200, { etag: '"1"' }).end(request.method === "POST" ? result : "");
  });
  return { url, uploaded: () => Buffer.concat(parts) };
}

// The low limit on the size makes the parts small.
for (const [name, upload] of Object.entries({
  command: "estream pack -r ../a.pub --force --max-upload-size 1G -o s3://b/y",
  library: "node upload.mjs",
})) {
  test(`the ${name} keeps reading a pipe while the S3 client loads`, async (t) => {
    const box = sandbox(t).write({
      large: noise(20 << 20),
      "upload.mjs": `
        const { pack } = ${LIBRARY};
        const recipients = (await import("node:fs")).readFileSync("../a.pub", "utf8");
        await pack("-", new URL("s3://b/y"), { recipients, force: true, maxUploadSize: 2 ** 30 });`,
    });
    const { url, uploaded } = await uploadServer(t, () => box.write({ ready: "" }));
    // The first full part loads the client. The pipe then stays open and empty until that is done.
    const producer = "{ cat large; until [ -e ready ]; do sleep 0.01; done; }";
    const result = await runAsync(box, `${producer} | ${upload}`, s3Environment(url));
    assert.deepEqual(result, { status: 0, stderr: "", stdout: "" });
    box.write({ t: uploaded() }).ok("estream unpack t -i ../a -O | cmp - large");
  });
}

test("the library reads on from where an application left process.stdin", (t) => {
  const box = sandbox(t).write({
    content,
    "pack.mjs": `
      const { pack } = ${LIBRARY};
      const { once } = await import("node:events");
      while (process.stdin.read(4) === null) await once(process.stdin, "readable");
      await pack("-", "t", { encrypt: false });`,
  });
  box.ok("{ printf head; cat content; } | node pack.mjs; estream unpack t -O | cmp - content");
});

test("the library refuses a process.stdin that the application reads as text", (t) => {
  const box = sandbox(t).write({
    "pack.mjs": `
      const { pack } = ${LIBRARY};
      const { once } = await import("node:events");
      await once(process.stdin.setEncoding("utf8"), "readable");
      await pack("-", "t", { encrypt: false }).catch(({ code, message }) => console.log(code, message));`,
  });
  const shown = box.ok("printf 'a\\377b' | node pack.mjs; test ! -e t");
  assert.match(shown, /^usage .*being read as text/);
});

test("a descriptor that the application is reading is not reported as an existing file", async (t) => {
  const box = sandbox(t).write({
    "pack.mjs": `
      const { pack } = ${LIBRARY};
      const { Socket } = await import("node:net");
      const rival = new Socket({ fd: 3, writable: false }).resume();
      await pack("/dev/fd/3", "t", { encrypt: false, name: "x" }).catch(({ message }) => console.error(message));
      rival.destroy();`,
  });
  const { stderr } = await box.start("node pack.mjs 3<&0 < /dev/null").ended;
  assert.match(stderr, /another part of this process is reading it/);
});

test(
  "a running command's stderr stays blocking when Node sets up its streams",
  onlyOnLinux("/proc"),
  (t) => {
    const box = sandbox(t).write({
      "hook.cjs": `${SET_UP}
        const childProcess = require("node:child_process");
        const { spawn } = childProcess;
        childProcess.spawn = (...parameters) => (setImmediate(setUp), spawn(...parameters));`,
      flags: "until [ -e ready ]; do sleep 0.01; done; grep flags /proc/self/fdinfo/2",
    });
    const shown = box.ok(`${PACKERS.command} --command 'x=sh flags' | estream unpack -O`);
    assert.equal(parseInt(/\d+/.exec(shown)[0], 8) & constants.O_NONBLOCK, 0);
  },
);
