import assert from "node:assert/strict";
import { once } from "node:events";
import { readFileSync, rmSync } from "node:fs";
import { test } from "node:test";
import { texts, tryRead } from "../support/archives.js";
import { keys } from "../support/keys.js";
import { QUICK } from "../support/limits.js";
import { ROOT, sandbox } from "../support/sandbox.js";
import { vector } from "../support/vectors.js";

const example = (name) => `'${ROOT}/examples/${name}'`;

test("round.js", (t) => {
  assert.match(
    sandbox(t, { cheapRsa: QUICK }).ok(`node ${example("round.js")}`),
    /notes\/hello.txt\n[^]*Hello from the archive.\n$/,
  );
});

test("database-dump.sh restores a dump, and keeps it when the next one fails", (t) => {
  const box = sandbox(t);
  const script = example("database-dump.sh");
  box.ok(`${script} backup ../a.pub t echo 'CREATE TABLE shop;'`);
  assert.equal(box.run(`${script} backup ../a.pub t sh -c 'echo CREATE; exit 7'`).status, 1);
  assert.equal(box.ok(`${script} restore ../a t cat`), "CREATE TABLE shop;\n");
  assert.deepEqual(box.ls(), ["t"]);
});

test("the estream steps of github-workflow.yml", (t) => {
  const box = sandbox(t).write({ "dist/app": "built" });
  box.ok("estream keygen --type ed25519 -o ci");
  const store = {
    "vars.BUNDLE_PUBLIC": box.read("../a.pub"),
    "secrets.BUNDLE_KEY": box.read("../a"),
    "vars.SIGNING_PUBLIC": box.read("ci.pub"),
    "secrets.SIGNING_KEY": box.read("ci"),
  };
  const workflow = readFileSync(`${ROOT}/examples/github-workflow.yml`, "utf8");
  for (const [, variables, line] of workflow.matchAll(/env:\n([^]*?)run: (estream .*)/g)) {
    const env = Array.from(variables.matchAll(/(\w+): \$\{\{ (\S+) \}\}/g), ([, name, key]) => [
      name,
      store[key],
    ]);
    box.ok(line, { env: Object.fromEntries(env) });
  }
  assert.equal(box.read("release/dist/app"), "built");
});

test("github-workflow.yml installs offline with its own Node, and deploys only from main", () => {
  const workflow = readFileSync(`${ROOT}/examples/github-workflow.yml`, "utf8");
  const [, build, deploy] = workflow.split(/^ {2}(?:build|deploy):$/m);
  for (const job of [build, deploy])
    assert.match(job, /setup-node@[^]*npm install --global --offline --ignore-scripts \S+\.tgz/);
  assert.match(deploy, /^ {4}if: github\.ref == 'refs\/heads\/main'$/m);
});

test("damaged-dump.sh", (t) => {
  const box = sandbox(t).write({ dump: vector("rsa").subarray(0, -50) });
  const { status, stdout } = box.run(`${example("damaged-dump.sh")} dump ../a saved`);
  assert.match(stdout, /stopped[^]*The dump is damaged/);
  assert.deepEqual([status, box.ls("saved")], [3, ["one.log"]]);
  box.write({ dump: Buffer.from(vector("rsa")).fill(0, 540, 1200) });
  assert.match(box.run(`${example("damaged-dump.sh")} dump ../a later`).stdout, / gap /);
  assert.ok(box.ls("later").length > 0 && !box.ls("later").includes("one.log"));
  const locked = box
    .write({ dump: vector("rsa") })
    .run(`${example("damaged-dump.sh")} dump ../c none`);
  assert.match(locked.stdout, /Nothing was saved/);
  assert.equal(locked.status, 4);
});

test("http-server.js serves an archive, and an error block when a file is gone", async (t) => {
  const box = sandbox(t).write({ "app.log": "started", "db.log": "ready" });
  const server = box.start(`node ${example("http-server.js")} ../a.pub app.log db.log`, {
    PORT: "0",
  });
  const url = String(await once(server.stdout, "data")).trim();
  const download = async () => (await fetch(url)).body;
  assert.deepEqual(await texts(await download(), { keys: keys.a }), {
    "app.log": "started",
    "db.log": "ready",
  });
  rmSync(box.path("db.log"));
  const { code, streams } = await tryRead(await download(), { keys: keys.a });
  assert.deepEqual([code, streams.length], ["writer-error", 1]);
});
