import assert from "node:assert/strict";
import { test } from "node:test";
import { ageUser, sshUser } from "../support/key-lines.js";
import { sandbox } from "../support/sandbox.js";

const [alice, bob] = ["alice", "bob"].map(sshUser);
const carol = ageUser("carol");
const AUTHORITY = /left out an SSH authority's or revoked key/;

/** Each line follows alice's. Then come whom it adds, and the warning that it causes. */
const LINES = [
  [`# CORP\\tom left: ${bob.line}`, []],
  [`#command="printf 'shut\\n'" ${bob.line}`, []],
  [`command="rrsync -ro /srv",cert-authority ${bob.line}`, [], AUTHORITY],
  [`Cert-Authority ${bob.line}`, [], AUTHORITY],
  [`@cert-authority *.example.com ${bob.line}`, [], AUTHORITY],
  [`host ${bob.line}\n@revoked * ${bob.line}`, [], AUTHORITY],
  [`${alice.line} also has ${carol.line}`, [], /needs a line of its own/],
  [`${alice.line} alice@laptop${bob.line} bob`, [], /needs a line of its own/],
  [`command="echo \\" ${bob.line} ${carol.line}" ${alice.line}`, []],
  [`command="true ${bob.line}`, [], /quote that is not closed/],
  [`command="/opt/cert-authority/renew" ${bob.line}`, [bob]],
  [`command="echo a,cert-authority # b",no-pty ${bob.line} cert-authority`, [bob]],
  [`expiry-time="20200101" ${bob.line}`, [bob]],
  [`cert-authority.example.com,[10.0.0.1]:22 ${bob.line}`, [bob]],
];

for (const [line, added, warning = /^$/] of LINES) {
  const shown = line.replace(/(AAAA|age1)\S+/g, "$1...").replace("\n", " / ");
  test(`${added.length > 0 ? "a" : "no"} recipient is added by: ${shown}`, (t) => {
    const box = sandbox(t).write({ team: `${alice.line} alice\n${line}\n` });
    const { status, stdout, stderr } = box.run("echo | estream pack -r team | estream list --json");
    assert.equal(status, 0, stderr);
    assert.match(stderr, warning);
    assert.deepEqual(
      JSON.parse(stdout.split("\n")[0]).recipients,
      [alice, ...added].map(({ id }) => id),
    );
  });
}

test("a file of one comment has no key", (t) => {
  const box = sandbox(t);
  for (const [line] of LINES.slice(0, 2)) {
    box.write({ team: `${line}\n` }).says("estream pack -r team", 2, /found no key/);
  }
});

test("a protected age key in a comment asks for no passphrase", (t) => {
  const box = sandbox(t);
  const head = Buffer.from("age-encryption.org/v1\n-> scrypt salt 10\n").toString("base64");
  box.write({ team: `# -----BEGIN AGE ENCRYPTED FILE----- ${head} -----END\n${alice.line}\n` });
  box.ok("echo | estream pack -r team -o out");
});

test("an Ed25519 key in PKCS#8 version 2 opens and signs, unless its halves differ", (t) => {
  const box = sandbox(t).write({ "alice.pub": alice.line });
  box.ok("estream pack -r alice.pub -o t", { input: "data" });
  const pem = (fields, point) => {
    const content = `020101300506032b657004220420${alice.secret.toString("hex")}${fields}${point.toString("hex")}`;
    const der = Buffer.from(`30${(content.length / 2).toString(16)}${content}`, "hex");
    return `-----BEGIN PRIVATE KEY-----\n${der.toString("base64")}\n-----END PRIVATE KEY-----\n`;
  };
  const attributes = "a0133011060a2a864886f70d0109091431030c0161";
  // The public key under an implicit tag, after attributes, and under an explicit tag.
  for (const fields of ["812100", `${attributes}812100`, "a123032100"]) {
    box.write({ key: pem(fields, alice.point), wrong: pem(fields, bob.point) });
    assert.equal(box.ok("estream unpack t -O -i key"), "data");
    box.ok("echo | estream pack --no-encrypt --sign key | estream verify --signer alice.pub");
    box.says("estream unpack t -O -i wrong", 2, /damaged/);
  }
});
