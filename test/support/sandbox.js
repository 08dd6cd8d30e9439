// A scratch folder in which a test runs command lines as a user would, and checks what they print.
import assert from "node:assert/strict";
import { spawn, spawnSync } from "node:child_process";
import fs from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { keys, privatePem, publicPem } from "./keys.js";
import { COMMAND_SECONDS, QUICK } from "./limits.js";
import { withResidents } from "./residents.js";

export const ROOT = fileURLToPath(new URL("../..", import.meta.url));
const NOBODY = 65534;
export const isRoot = process.getuid() === 0;

/** What the executable needs. If root's checkout is closed to others, `nobody` gets a copy. */
const RUNTIME_FILES = [
  "bin",
  "dist",
  "package.json",
  "native",
  "node_modules/xxhash-addon",
  "node_modules/node-gyp-build",
];

const KEY_FILES = Object.entries(keys).flatMap(([name, key]) => [
  [name, privatePem(key)],
  [`${name}.pub`, publicPem(key)],
]);

function nobodyCanRead(...paths) {
  const script = 'for path; do test -r "$path" || exit; done';
  return spawnSync("sh", ["-c", script, "sh", ...paths], { uid: NOBODY, gid: NOBODY }).status === 0;
}

function install(home, unprivileged) {
  const bin = join(home, "bin");
  fs.mkdirSync(bin);
  let root = ROOT;
  if (unprivileged && !nobodyCanRead(...RUNTIME_FILES.map((path) => join(ROOT, path)))) {
    root = join(home, "estream");
    for (const path of RUNTIME_FILES)
      fs.cpSync(join(ROOT, path), join(root, path), { recursive: true });
  }
  if (unprivileged && !nobodyCanRead(process.execPath)) copyNode(bin);
  else fs.symlinkSync(process.execPath, join(bin, "node"));
  fs.symlinkSync(join(root, "bin/estream.js"), join(bin, "estream"));
  return bin;
}

/** Some builds, such as conda-forge's, find their libraries by a path from the executable. */
function copyNode(bin) {
  fs.copyFileSync(process.execPath, join(bin, "node"));
  const origin = `${dirname(process.execPath)}/`;
  for (const library of process.report.getReport().sharedObjects) {
    if (!library.startsWith(origin)) continue;
    const copy = join(bin, library.slice(origin.length));
    fs.mkdirSync(dirname(copy), { recursive: true });
    fs.copyFileSync(library, copy);
  }
}

function killGroup(pid) {
  try {
    process.kill(-pid, "SIGKILL");
  } catch {
    // All of its processes have ended.
  }
}

/** The commands that are still running, which must not outlive a test that timed out. */
const running = new Set();
process.on("exit", () => running.forEach(killGroup));

/**
 * A folder in which to run command lines, with `estream` on the PATH. The test keys are beside it:
 * ../a, ../b and ../c, each with a .pub. With `unprivileged`, commands never run as root. With
 * `cheapScrypt`, passphrases cost no time, but open only what was protected in the same way. With
 * `cheapRsa`, new RSA keys are small.
 */
export function sandbox(t, { unprivileged = false, cheapScrypt = false, cheapRsa = false } = {}) {
  const home = fs.mkdtempSync(join(tmpdir(), "estream-test-"));
  t.after(() => spawnSync("sh", ["-c", 'chmod -R u+rwx "$0"; rm -rf "$0"', home]));
  const dir = join(home, "work");
  fs.mkdirSync(dir);
  const dropRoot = unprivileged && isRoot;
  const bin = install(home, dropRoot);
  for (const [name, text] of KEY_FILES) fs.writeFileSync(join(home, name), text);
  if (dropRoot) spawnSync("chown", ["-Rh", `${NOBODY}:${NOBODY}`, home]);

  const inherited = Object.entries(process.env).filter(
    ([name]) => !/^ESTREAM_(?!NATIVE)|^NODE_(TEST|EXTRA)/.test(name),
  );
  const preloads = [cheapScrypt && "cheap-scrypt.cjs", cheapRsa && "cheap-rsa.cjs"]
    .filter(Boolean)
    .map((name) => `--require "${ROOT}/test/support/${name}"`)
    .join(" ");
  const spawning = (line, env) => ({
    cwd: dir,
    // A session of its own, so that no command finds the terminal that the tests run on.
    detached: true,
    env: {
      ...Object.fromEntries(inherited),
      HOME: home,
      PATH: `${bin}:${process.env.PATH}`,
      TZ: "UTC",
      // Node does not start if OpenSSL's settings are in a folder that is closed to this user.
      ...(dropRoot && { OPENSSL_CONF: "/dev/null" }),
      ...(preloads && { NODE_OPTIONS: preloads }),
      // Under a limit, Node may fail to write its coverage, and would say so on stderr.
      ...(line.includes("ulimit") && { NODE_V8_COVERAGE: "" }),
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
    /** Returns the line as a script whose plain commands run in residents, if this is a quick run. */
    sharingNode(line, env) {
      const whole = spawning(line, env).env;
      // A test's own preload may count calls or keep other state, so it needs a process for each command.
      const mayShare = QUICK && !dropRoot && (whole.NODE_OPTIONS ?? "") === preloads;
      return mayShare ? withResidents(line, whole) : line;
    },
    run(line, { input = "", env } = {}) {
      const options = {
        ...spawning(line, env),
        input,
        encoding: "utf8",
        maxBuffer: 1 << 28,
        timeout: COMMAND_SECONDS * 1000,
        killSignal: "SIGKILL",
      };
      const result = spawnSync(...shell(box.sharingNode(line, env)), options);
      if (result.error?.code === "ETIMEDOUT") {
        killGroup(result.pid);
        assert.fail(`timed out after ${COMMAND_SECONDS} s: ${line}\n${result.stderr}`);
      }
      return result;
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
      const child = spawn(...shell(`exec ${line}`), spawning(line, env));
      running.add(child.pid);
      child.on("close", () => running.delete(child.pid));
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
