// The shell commands that estream runs: --command, --wrap-command and --unwrap-command.
import assert from "node:assert/strict";
import { test } from "node:test";
import { block, ID, isKey, parse, serialize } from "../support/forge.js";
import { keys } from "../support/keys.js";
import { sandbox, until } from "../support/sandbox.js";
import { keyBlock } from "../support/sio.js";

/** A wrap command that is its own unwrap command. */
const FLIP = String.raw`LC_ALL=C tr '\000-\377' '\200-\377\000-\177'`;
const [WRAP, UNWRAP] = ["--wrap-command 'sh flip'", "--unwrap-command 'sh flip'"];
const FAULTY = "--wrap-command 'seq 20'";

const boxWithFile = (t) => sandbox(t).write({ file: "content", flip: FLIP });

test("--in-place checks a wrap whenever nothing else would open the key", (t) => {
  const box = boxWithFile(t);
  box.ok(`estream pack file ${WRAP} -o wrapped; estream pack file --plain-key -o plain`);
  const blocks = parse(box.bytes("plain"));
  const listing = keyBlock(Buffer.alloc(32), keys.b).fields;
  blocks.splice(blocks.findIndex(isKey) + 1, 0, block(ID.ours, "estream/recipient", 1, ...listing));
  box.write({ falselyListed: serialize(blocks) });
  for (const [archive, options] of [
    ["wrapped", "--rotate"],
    ["wrapped", "--rotate --add"],
    ["plain", "--add --encrypt-all"],
    ["plain", "--add --encrypt-all --rotate"],
    ["falselyListed", "--add --encrypt-all"],
  ]) {
    const rekey = `cp ${archive} t; estream rekey -q --in-place t ${options} ${UNWRAP}`;
    box.says(`${rekey} ${FAULTY}`, 2, /does not open what.*\n.*--force/);
    assert.deepEqual(box.bytes("t"), box.bytes(archive));
    assert.equal(box.ok(`${rekey} ${WRAP}; estream unpack t -O ${UNWRAP}`), "content");
  }
});

test("a wrap is not checked if another recipient remains, or under --force", (t) => {
  const box = boxWithFile(t);
  const rekey = `estream pack file ${WRAP} -o t; estream rekey -q --in-place t ${UNWRAP} ${FAULTY}`;
  box.ok(`${rekey} --add; estream verify t ${UNWRAP}`);
  box.ok(`${rekey} --rotate --add -r ../a.pub; estream verify t -i ../a`);
  box.says(`${rekey} --force`, 0, /only what --wrap-command printed/);
});

test("pack checks a wrap with --unwrap-command", (t) => {
  const box = boxWithFile(t);
  box.ok(`estream pack file ${WRAP} ${UNWRAP} -o t; estream verify t ${UNWRAP}`);
  const before = box.bytes("t");
  for (const options of [
    `${FAULTY} ${UNWRAP}`,
    `${FAULTY} ${UNWRAP} -r ../a.pub --force`,
    `${WRAP} --unwrap-command false`,
    `${WRAP} --unwrap-command cat`,
  ]) {
    box.says(`estream pack file ${options} -o t`, 2, /does not open what/);
  }
  box.says(`estream pack file -r ../a.pub ${UNWRAP} -o t`, 2, /checks a --wrap-command/);
  assert.deepEqual(box.bytes("t"), before);
  box.says(`estream pack file ${WRAP} ${FAULTY} ${UNWRAP} -o t`, 0, /checks only the first/);
});

test("key commands can open /dev/stdin and /dev/stdout", (t) => {
  const box = boxWithFile(t);
  const command = "'sh flip < /dev/stdin > /dev/stdout'";
  const line = `estream pack file --wrap-command ${command} | estream unpack -O --unwrap-command ${command}`;
  assert.equal(box.ok(line), "content");
});

test("an unwrap command that prints nothing has declined, and one that is killed has not", (t) => {
  const box = boxWithFile(t);
  box.ok(`estream pack file -r ../a.pub ${WRAP} -o t`);
  box.says("estream verify t --unwrap-command 'false | base64 -d'", 4, /printed nothing/);
  box.ok(`estream verify t --unwrap-command '[ $ESTREAM_WRAP_KIND = rsa ] || sh flip'`);
  const killed = box.run("estream verify t --skip-locked --unwrap-command 'kill -9 $$'");
  assert.equal(killed.status, 2);
  assert.match(killed.stderr, /was killed by signal 9/);
});

test("a key command's stderr comes through at once, at any length", async (t) => {
  const box = boxWithFile(t).write({
    token: "echo touch your token >&2; until [ -e touched ]; do sleep 0.02; done; sh flip",
  });
  for (const line of ["pack file -o t --wrap-command", "verify t --unwrap-command"]) {
    const child = box.start(`estream ${line} 'sh token'`);
    let heard = "";
    child.stderr.on("data", (chunk) => (heard += chunk));
    await until(() => heard === "touch your token\n");
    box.write({ touched: "" });
    assert.equal((await child.ended).status, 0);
    box.ok(`rm touched; estream ${line} 'head -c 200000 /dev/zero >&2; sh flip' 2> log`);
    assert.equal(box.bytes("log").length, 200_000);
  }
});

test("what a key command says stays out of --json", (t) => {
  const box = boxWithFile(t);
  box.ok("estream pack file -r ../a.pub -o t");
  const [{ message, hint }] = box.json(
    "estream rekey --json --in-place t -i ../a --wrap-command 'base64 >&2; exit 1'",
  );
  assert.deepEqual([message, hint], ["t: the wrap command exited with 1", undefined]);
});

test("a signal reaches every process of a command that keeps starting more", async (t) => {
  const box = boxWithFile(t).write({
    spawner: "for n in $(seq 500); do sleep 60 & [ $n != 20 ] || : > ready; done; wait",
  });
  for (const options of ["--plain-key --command 'x=sh spawner'", "--wrap-command 'sh spawner'"]) {
    const child = box.start(`estream pack file ${options} -o t`);
    await until(() => box.ls().includes("ready"));
    const exited = new Promise((resolve) => child.on("exit", (_, signal) => resolve(signal)));
    child.kill("SIGTERM");
    assert.equal(await exited, "SIGTERM");
    // A process that the signal missed holds our stderr open until its sleep is over.
    const patience = AbortSignal.timeout(20_000);
    let ended = false;
    void child.ended.then(() => (ended = true));
    await until(() => ended || patience.aborted);
    assert.ok(ended);
    box.ok("rm ready");
  }
});

test("--command warns of a pipeline, and of nothing that only looks like one", (t) => {
  const box = sandbox(t);
  const pipelines = [
    "false | gzip",
    "false|cat; echo",
    "(echo 'a' | cat)",
    'false || echo "#" | cat',
    "echo a#b \\\\| cat",
    "cat <<END | cat\na\nEND",
    "case a in a|b) echo | cat;; esac",
    "case a in a) ;; esac; (echo | cat)",
  ];
  const others = [
    "false || echo",
    `echo 'a|b' "c\\"|d" e\\|f`,
    "echo # a | b",
    "echo >| /dev/stdout",
    "echo $((1 | 2)) $(echo | cat) `echo | cat` ${x:-|}",
    "case a in a|b) echo;; c|d) ;; esac",
    "cat <<'END'\nselect a | b\nEND",
    "bash -o pipefail -c 'echo | cat'",
  ];
  const commands = [...pipelines, ...others];
  const env = Object.fromEntries(commands.map((command, index) => [`C${index}`, command]));
  const options = commands.map((_, index) => `--command "${index}=$C${index}"`).join(" ");
  const line = `estream pack --plain-key ${options} -o t`;
  const { stderr } = box.says(line, 0, /warning: .*pipeline.* -z .*pipefail/, { env });
  assert.deepEqual(
    stderr.match(/\d+(?=" has a pipeline)/g).map((index) => commands[index]),
    pipelines,
  );
  box.says(
    `estream pack --plain-key --command "x=bash -o pipefail -c 'false | gzip'" -o t`,
    1,
    /exited with 1/,
  );
});

test("commands inherit the environment", (t) => {
  const line =
    "estream pack --plain-key --command 'x=echo $ESTREAM_PASSPHRASE' | estream unpack -O";
  assert.equal(sandbox(t).ok(line, { env: { ESTREAM_PASSPHRASE: "secret" } }), "secret\n");
});
