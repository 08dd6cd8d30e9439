// Run by .ci/check-install, in a folder with the key "new", on the single executable that $ESTREAM names.
// It tries the parts that are embedded in the executable and that try-command does not reach.
import assert from "node:assert/strict";
import { execFile, spawn } from "node:child_process";
import { once } from "node:events";
import fs from "node:fs";
import { availableParallelism } from "node:os";
import test from "node:test";
import { promisify } from "node:util";
import { fileServer } from "../support/file-server.js";
import { s3Environment } from "../support/relay.js";

const { ESTREAM } = process.env;
const run = promisify(execFile);
const timeout = 120_000;

test("it writes and reads s3://, also through a proxy", async (t) => {
  const { url } = await fileServer(t, new Map());
  const estream = (line, more) =>
    run(ESTREAM, line.split(" "), { env: { ...s3Environment(url), ...more, PATH: "" } });
  fs.writeFileSync("far", "stored far away");
  assert.equal((await estream("pack far -r new.pub -o s3://bucket/far")).stderr, "");
  const { stdout } = await estream("unpack s3://bucket/far -i new -O", { HTTP_PROXY: url });
  assert.equal(stdout, "stored far away");
});

test("a worker starts, and loads the kernel", { skip: availableParallelism() < 2 }, async () => {
  fs.writeFileSync("large", Buffer.alloc(300 << 20, "words "));
  const pack = [ESTREAM, "pack", "--zstd", "large", "-r", "new.pub", "-o", "/dev/null"];
  await run("strace", ["-f", "-e", "trace=openat", "-o", "calls", ...pack]);
  const loads = fs.readFileSync("calls", "utf8").matchAll(/^(\d+) .*kernel\.node", O_RDONLY/gm);
  assert.ok(new Set([...loads].map(([, thread]) => thread)).size > 1);
});

test("it shows progress on a terminal", { timeout }, async () => {
  // The pack waits for its input to end, which happens only once the progress has been seen.
  await run("mkfifo", ["slow"]);
  const line = `stty cols 100 rows 30; '${ESTREAM}' pack -r new.pub -o /dev/null < slow`;
  const env = { PATH: process.env.PATH, TERM: "xterm" };
  const terminal = spawn("script", ["-qec", line, "/dev/null"], { env });
  const input = await fs.promises.open("slow", "w");
  await input.write("start\n");
  let screen = "";
  while (!screen.includes("packing 6 B")) screen += (await once(terminal.stdout, "data"))[0];
  const closed = once(terminal, "close");
  await input.close();
  assert.deepEqual(await closed, [0, null]);
});

test("it falls back to portable code where its kernel cannot be written out", async () => {
  const env = { TMPDIR: "/nonexistent" };
  assert.match((await run(ESTREAM, ["--version"], { env })).stdout, /portable cipher/);
  await run(ESTREAM, ["pack", "-z", "far", "-r", "new.pub", "-o", "portable"], { env });
  const { stdout } = await run(ESTREAM, ["unpack", "portable", "-i", "new", "-O"]);
  assert.equal(stdout, "stored far away");
});
