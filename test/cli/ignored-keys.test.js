import assert from "node:assert/strict";
import { spawnSync } from "node:child_process";
import { test } from "node:test";
import { fingerprint, loadKeys } from "estream";
import { ageUser, sshUser } from "../support/key-lines.js";
import { keys, publicPem } from "../support/keys.js";
import { sandbox } from "../support/sandbox.js";

const [alice, bob] = ["alice", "bob"].map(sshUser);
const carol = ageUser("carol");
const ids = (...users) => users.map(({ id }) => id);
const recipients = (contents) => loadKeys(contents, "encrypt").map(fingerprint);
const WARNING = /left out a key in a comment/;

/** Each names alice, and has a second key where it cannot count. */
const DOUBTFUL = {
  "after a numbered label": `Alice: ${alice.line}\nKey #2: ${bob.line}\n`,
  "after a Comment label": `${alice.line}\nComment: ${bob.line}\nend\n`,
  "as the value of what looks like an option": `to="${alice.line}"\nfrom="${carol.line}"\n`,
  "flattened after an SSH key": `${alice.line} alice ${carol.line}`,
  "flattened after a comment": `${alice.line} alice # carol ${carol.line}`,
  "run into an SSH key's comment": `# team\n${alice.line} alice${carol.line}\n`,
  "escaped after a comment": `${alice.line}\\n# bob\\nBob Jones: ${bob.line}`,
  "escaped among other variables": `A=1\nKEYS=${alice.line}\\n# bob\\n${bob.line}\n`,
};

for (const [where, team] of Object.entries(DOUBTFUL)) {
  test(`a key ${where} is left out with a warning`, (t) => {
    const box = sandbox(t).write({ team });
    const { stdout, stderr } = box.run("echo | estream pack -r team | estream list --json");
    assert.match(stderr, WARNING);
    assert.deepEqual(JSON.parse(stdout.split("\n")[0]).recipients, ids(alice));
  });
}

test("the error for a file whose only key follows a # names the cause", (t) => {
  sandbox(t)
    .write({ team: `Key #1: ${alice.line}\n` })
    .says("estream pack -r team", 2, /found a key in a comment/);
});

test("the library warns of such a key, but not of one that is commented out", () => {
  const stderrOf = (text) => {
    const script = `(await import("estream")).loadKeys(${JSON.stringify(text)}, "encrypt")`;
    return spawnSync(process.execPath, ["--input-type=module", "-e", script], { encoding: "utf8" })
      .stderr;
  };
  assert.match(stderrOf(DOUBTFUL["after a numbered label"]), WARNING);
  assert.equal(stderrOf(`${alice.line}\n# ${bob.line}\n`), "");
});

test("keys that were joined on one line all count", () => {
  const dave = ageUser("dave");
  const scan = `# one:22 SSH-2.0\\none ${alice.line}\\n# two:22 SSH-2.0\\ntwo ${bob.line}`;
  assert.deepEqual(recipients(scan), ids(alice, bob));
  assert.deepEqual(recipients(`${alice.line},${bob.line};${carol.line}`), ids(alice, bob, carol));
  assert.deepEqual(recipients(`${carol.line}${dave.line}\n`), ids(carol, dave));
});

test("a flattened PEM block counts after a title, unless it was commented out", () => {
  const pem = publicPem(keys.a).replaceAll("\n", " ");
  for (const title of ["# one # two", "# - live -", "Comment: mine"]) {
    assert.deepEqual(recipients(`${title} ${pem}\n`), [fingerprint(keys.a)], title);
  }
  for (const title of ["#", "##", "# one #"]) {
    assert.throws(() => recipients(`${title} ${pem}\n`), { code: "bad-key" }, title);
  }
});

test("an unwrap command that prints an empty line has declined", (t) => {
  const box = sandbox(t).write({ "alice.pub": alice.line });
  box.ok("echo | estream pack -r alice.pub -o t");
  box.says("estream verify t --unwrap-command echo", 4, /printed nothing/);
});
