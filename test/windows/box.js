// A folder in which Windows Node runs the estream that ESTREAM_BIN names. Nothing here needs Wine.
import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import fs from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join, resolve } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { keys, privatePem, publicPem } from "../support/keys.js";

/** The test keys are beside the folder: ..\a, ..\b and ..\c, each with a .pub. */
export function windowsBox(t, files = {}) {
  assert.equal(process.platform, "win32", "run this through .ci/check-windows");
  const home = fs.mkdtempSync(join(tmpdir(), "estream-test-"));
  t.after(() => fs.rmSync(home, { recursive: true, force: true }));
  const dir = join(home, "work");
  fs.mkdirSync(dir);
  for (const [name, key] of Object.entries(keys)) {
    fs.writeFileSync(join(home, name), privatePem(key));
    fs.writeFileSync(join(home, `${name}.pub`), publicPem(key));
  }

  const box = {
    path: (name) => resolve(dir, name),
    read: (name, encoding = "utf8") => fs.readFileSync(box.path(name), encoding),
    ls: (name = ".") => fs.readdirSync(box.path(name)).sort(),
    write(more) {
      for (const [name, content] of Object.entries(more)) {
        fs.mkdirSync(dirname(box.path(name)), { recursive: true });
        fs.writeFileSync(box.path(name), content);
      }
      return box;
    },
    /** `line` is an array, or words parted by spaces. `ended` gives the status and both outputs. */
    start(line, input = "") {
      const words = Array.isArray(line) ? line : line.split(" ");
      const options = { cwd: dir, timeout: 120_000 };
      const child = spawn(process.execPath, [process.env.ESTREAM_BIN, ...words], options);
      const chunks = [];
      const run = { stderr: "" };
      child.stdout.on("data", (chunk) => chunks.push(chunk));
      child.stderr.on("data", (chunk) => (run.stderr += chunk));
      child.stdin.on("error", () => {}).end(input);
      run.ended = new Promise((done, fail) =>
        child.on("error", fail).on("close", (status) => {
          done({ status, stdout: Buffer.concat(chunks), stderr: run.stderr });
        }),
      );
      return run;
    },
    /** Requires success and a silent stderr, and gives stdout as bytes. */
    async ok(line, input) {
      const { status, stdout, stderr } = await box.start(line, input).ended;
      assert.deepEqual({ line, status, stderr }, { line, status: 0, stderr: "" });
      return stdout;
    },
    /** Requires this exit status, and stderr that matches and holds nothing but our messages. */
    async says(line, expected, pattern, input) {
      const { status, stdout, stderr } = await box.start(line, input).ended;
      assert.equal(status, expected, `${line}\n${stderr}`);
      assert.match(stderr, pattern);
      assert.match(stderr, /^(estream: .*\n)+$/);
      return stdout;
    },
  };
  return box.write(files);
}

export async function until(condition) {
  for (let tries = 0; !condition(); tries++) {
    assert.ok(tries < 1500, `gave up waiting for ${condition}`);
    await sleep(20);
  }
}
