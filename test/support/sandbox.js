import assert from "node:assert/strict";
import { spawn, spawnSync } from "node:child_process";
import fs from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { keys, privatePem, publicPem } from "./keys.js";

export const ROOT = fileURLToPath(new URL("../..", import.meta.url));
const NOBODY = 65534;
export const isRoot = process.getuid() === 0;

/** What the executable needs. Root's checkout may be closed to others, so `nobody` gets a copy. */
const RUNTIME_FILES = [
  "bin",
  "dist",
  "package.json",
  "native",
  "node_modules/xxhash-addon",
  "node_modules/node-gyp-build",
];

function install(home, unprivileged) {
  const root = unprivileged ? join(home, "estream") : ROOT;
  const bin = join(home, "bin");
  fs.mkdirSync(bin);
  if (unprivileged) {
    for (const path of RUNTIME_FILES)
      fs.cpSync(join(ROOT, path), join(root, path), { recursive: true });
    fs.copyFileSync(process.execPath, join(bin, "node"));
  } else {
    fs.symlinkSync(process.execPath, join(bin, "node"));
  }
  fs.symlinkSync(join(root, "bin/estream.js"), join(bin, "estream"));
  return bin;
}

/**
 * A folder in which to run command lines, with `estream` on the PATH. The test keys are beside it:
 * ../a, ../b and ../c, each with a .pub. With `unprivileged`, commands never run as root.
 */
export function sandbox(t, { unprivileged = false } = {}) {
  const home = fs.mkdtempSync(join(tmpdir(), "estream-test-"));
  t.after(() => spawnSync("sh", ["-c", 'chmod -R u+rwx "$0"; rm -rf "$0"', home]));
  const dir = join(home, "work");
  fs.mkdirSync(dir);
  const dropRoot = unprivileged && isRoot;
  const bin = install(home, dropRoot);
  for (const [name, key] of Object.entries(keys)) {
    fs.writeFileSync(join(home, name), privatePem(key));
    fs.writeFileSync(join(home, `${name}.pub`), publicPem(key));
  }
  if (dropRoot) spawnSync("chown", ["-Rh", `${NOBODY}:${NOBODY}`, home]);

  const inherited = Object.entries(process.env).filter(
    ([name]) => !/^ESTREAM_(?!NATIVE)|^NODE_(TEST|EXTRA)/.test(name),
  );
  const spawning = (env) => ({
    cwd: dir,
    // A session of its own, so that no command finds the terminal that the tests run on.
    detached: true,
    env: {
      ...Object.fromEntries(inherited),
      HOME: home,
      PATH: `${bin}:${process.env.PATH}`,
      TZ: "UTC",
      ...env,
    },
    ...(dropRoot && { uid: NOBODY, gid: NOBODY }),
  });
  const shell = (line) => ["bash", ["--norc", "-o", "pipefail", "-ec", `umask 022\n${line}`]];

  const box = {
    path: (name) => join(dir, name),
    read: (name, encoding = "utf8") => fs.readFileSync(box.path(name), encoding),
    bytes: (name) => box.read(name, null),
    ls: (name = ".") => fs.readdirSync(box.path(name)).sort(),
    write(files) {
      for (const [name, content] of Object.entries(files)) {
        fs.mkdirSync(dirname(box.path(name)), { recursive: true });
        fs.writeFileSync(box.path(name), content);
      }
      return box;
    },
    run(line, { input = "", env } = {}) {
      const options = {
        ...spawning(env),
        input,
        encoding: "utf8",
        maxBuffer: 1 << 28,
        timeout: 300_000,
      };
      return spawnSync(...shell(line), options);
    },
    /** Requires success and a silent stderr, and gives stdout. */
    ok(line, options) {
      const { status, stdout, stderr } = box.run(line, options);
      assert.deepEqual({ line, status, stderr }, { line, status: 0, stderr: "" });
      return stdout;
    },
    /** Requires this exit status, and stderr that matches and holds nothing but our messages. */
    says(line, status, pattern, options) {
      const result = box.run(line, options);
      assert.equal(result.status, status, `${line}\n${result.stderr}`);
      assert.match(result.stderr, pattern);
      assert.match(result.stderr, /^(estream: .*\n)+$/);
      return result;
    },
    json: (line, options) =>
      box
        .run(line, options)
        .stdout.trimEnd()
        .split("\n")
        .map((text) => JSON.parse(text)),
    /** Starts one command. Its `ended` gives the status or signal, and stderr. */
    start(line, env) {
      const child = spawn(...shell(`exec ${line}`), spawning(env));
      t.after(() => child.kill("SIGKILL"));
      let stderr = "";
      child.stderr.on("data", (chunk) => (stderr += chunk));
      child.stdin.on("error", () => {});
      const ended = new Promise((resolve) =>
        child.on("close", (status, signal) => resolve({ status: status ?? signal, stderr })),
      );
      return Object.assign(child, { ended });
    },
  };
  return box;
}

export async function until(condition) {
  for (let tries = 0; !condition(); tries++) {
    assert.ok(tries < 30_000, `gave up waiting for ${condition}`);
    await sleep(2);
  }
}
