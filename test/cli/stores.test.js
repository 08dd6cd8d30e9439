import assert from "node:assert/strict";
import { closeSync, constants, openSync, writeSync } from "node:fs";
import { test } from "node:test";
import { serve } from "../support/relay.js";
import { sandbox, until } from "../support/sandbox.js";
import { vector } from "../support/vectors.js";

const NAMES = ["s/a b/two.estream", "s/d.estream/three.estream", "s/one.estream"];

function store(t, options) {
  const box = sandbox(t, options);
  box.ok(`mkdir -p 's/a b' s/d.estream; echo text > s/notes
    estream pack s/notes -r ../a.pub -o s/one.estream
    cp s/one.estream '${NAMES[0]}'; cp s/one.estream ${NAMES[1]}`);
  return box;
}

test("a folder means every *.estream below it, each once, and a run can be repeated", (t) => {
  const box = store(t);
  const line = "estream rekey --in-place s s/one.estream -i ../a -r ../b.pub";
  assert.deepEqual(
    box.json(`${line} --json`).map(({ archive, outcome }) => [archive, outcome]),
    NAMES.map((name) => [name, "rewrapped"]),
  );
  box.says(line, 0, /3 archives: 0 rekeyed, 3 unchanged, 0 failed/);
  const { stdout } = box.says("estream verify s/ -i ../b", 0, /3 archives: 3 ok, 0 failed/);
  assert.equal(
    stdout,
    NAMES.map((name) => `${name}: ok, 1 stream, sealed, 1 decrypted\n`).join(""),
  );
  assert.equal(box.read("s/notes"), "text\n");
  box.says("estream rekey s -i ../b -r ../a.pub -o out", 1, /it is a folder/);
});

test("verify goes on past a failure, keeps its lines in order, and says what it could not prove", (t) => {
  const box = store(t).write({ "s/cut.estream": vector("cut-in-block") });
  box.ok("head -c 30000000 /dev/zero | estream pack -r ../a.pub -o s/0.estream");
  const { stdout } = box.says(
    "estream verify s missing",
    3,
    /s\/cut.estream: [^]*6 archives: 4 ok, 2 failed/,
  );
  assert.deepEqual(stdout.match(/^.*?(?=: )/gm), [
    "s/0.estream",
    NAMES[0],
    "s/cut.estream",
    ...NAMES.slice(1),
    "missing",
  ]);
  assert.match(
    stdout,
    /one.estream: ok, 1 stream, seal not authenticated, 1 not decrypted\nmissing: failed, io\n$/,
  );
  const [one, cut] = box.json("estream verify --json s/one.estream s/cut.estream -i ../a");
  assert.deepEqual(one, {
    archive: "s/one.estream",
    ...box.json("estream verify --json s/one.estream -i ../a")[0],
  });
  assert.deepEqual([cut.archive, cut.ok, cut.code], ["s/cut.estream", false, "truncated"]);
  assert.equal(box.ok("estream verify -q s/one.estream s/0.estream"), "");
});

test("a store that is empty, or cannot all be listed, is a failure", (t) => {
  const box = store(t, { unprivileged: true });
  box.says("mkdir none; estream verify none", 1, /there is no \*.estream below "none"/);
  box.says("estream rekey --in-place none -i ../a -r ../b.pub", 1, /there is no \*.estream/);
  box.says("chmod 0 's/a b'; estream verify s", 1, /cannot list "s\/a b"[^]*2 ok, 1 failed/);
});

test("links out of a store, and FIFOs, are left out with a warning", (t) => {
  const box = store(t);
  box.ok(`mkdir other; cp s/one.estream other/x.estream; mkfifo s/pipe.estream
    ln -s one.estream s/latest.estream; ln -s ../other/x.estream s/out.estream; ln -s ../other s/sub; ln -s . s/self`);
  const { stderr } = box.says("estream rekey --in-place s -i ../a -r ../b.pub", 0, /3 rekeyed/);
  assert.deepEqual(stderr.match(/(?<=left out ").*(?=")/g), [
    "s/out.estream",
    "s/pipe.estream",
    "s/sub",
  ]);
  box.ok("estream verify -q other/x.estream -i ../a");
});

test("the unwrap command's limit is for each archive, and its runs never overlap", (t) => {
  const box = sandbox(t);
  box.ok(
    'mkdir s; for n in 1 2 3 4 5; do echo $n | estream pack --wrap-command \'LC_ALL=C tr "\\000-\\377" "\\200-\\377\\000-\\177"\' -o s/$n.estream; done',
  );
  const unwrap = `--max-unwraps 1 --unwrap-command 'mkdir busy && sleep 0.05 && rmdir busy && LC_ALL=C tr "\\000-\\377" "\\200-\\377\\000-\\177"'`;
  box.says(`estream verify s ${unwrap}`, 0, /^estream: 5 archives: 5 ok, 0 failed\n$/);
  box.says(`estream rekey --in-place s -r ../a.pub ${unwrap}`, 0, /5 rekeyed/);
});

test("a signal loses no result that was waiting for its turn", async (t) => {
  const box = store(t);
  let unanswered = 0;
  const { url } = await serve(t, () => unanswered++);
  const [first, ...last] = [1, 2, 3, 4].map((name) => `${url}/${name}`);
  const child = box.start(`estream verify ${first} s ${last.join(" ")} > lines`, { NO_PROXY: "*" });
  // Four archives are read at a time, so the last starts only when those in the folder are done.
  await until(() => unanswered === 4);
  child.kill("SIGTERM");
  assert.equal((await child.ended).status, "SIGTERM");
  assert.deepEqual(box.read("lines").match(/^.*?(?=: ok)/gm), NAMES);
});

test("a signal ends a run whose first line finds the pipe full", async (t) => {
  const box = store(t);
  let unanswered = 0;
  const { url } = await serve(t, () => unanswered++);
  box.ok("mkfifo pipe");
  const pipe = openSync(box.path("pipe"), constants.O_RDWR | constants.O_NONBLOCK);
  t.after(() => closeSync(pipe));
  const fill = () => {
    for (;;) writeSync(pipe, Buffer.alloc(4096));
  };
  assert.throws(fill, { code: "EAGAIN" });
  const last = [1, 2, 3, 4].map((name) => `${url}/${name}`).join(" ");
  const child = box.start(`estream verify s/one.estream ${last} > pipe`, { NO_PROXY: "*" });
  // The last one starts only when the first has had its line.
  await until(() => unanswered === 4);
  child.kill("SIGTERM");
  assert.equal((await child.ended).status, "SIGTERM");
});
