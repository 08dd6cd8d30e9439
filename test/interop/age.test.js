import assert from "node:assert/strict";
import { test } from "node:test";
import { isOurs, parse, serialize } from "../support/forge.js";
import { sandbox, until } from "../support/sandbox.js";

const env = { ESTREAM_PASSPHRASE: "hunter2" };

/** Runs a line on a terminal, and answers each prompt. Gives the prompts. */
async function answering(box, line, answer = "hunter2") {
  const child = box.start('script -qec "$LINE" /dev/null', { LINE: line, SHELL: "/bin/bash" });
  let screen = "";
  let status;
  child.stdout.on("data", (chunk) => (screen += chunk));
  void child.ended.then((ended) => (status = ended.status));
  const prompts = () => screen.match(/(passphrase|again)[^:\n]*: /gi) ?? [];
  for (let answered = 0; status === undefined; answered++) {
    await until(() => status !== undefined || prompts().length > answered);
    // age prints its prompt before it turns the echo off, which drops what has been typed.
    await new Promise((resolve) => setTimeout(resolve, 200));
    child.stdin.write(`${answer}\n`);
  }
  assert.equal(status, 0, screen);
  return prompts();
}

const KINDS = {
  "age's X25519 key": [
    "age-keygen -o key 2> log; age-keygen -y key > key.pub",
    "-r key.pub",
    "-R key.pub",
    "-i key",
  ],
  "our X25519 key": ["estream keygen --type x25519 -o key", "-r key.pub", "-R key.pub", "-i key"],
  "our protected X25519 key": [
    "estream keygen --type x25519 --encrypt -o key",
    "-r key.pub",
    "-R key.pub",
    "-i key",
  ],
  "an SSH Ed25519 key": [
    "ssh-keygen -q -t ed25519 -N '' -f key",
    '-r "$(cat key.pub)"',
    "-R key.pub",
    "-i key",
  ],
  "a passphrase": [":", "-p", "-p", ""],
};

for (const [name, [prepare, ourWriting, theirWriting, reading]] of Object.entries(KINDS)) {
  test(`age opens our wrap for ${name}, and we open its`, async (t) => {
    const box = sandbox(t).write({ file: "content" });
    box.ok(`${prepare}; estream pack file ${ourWriting} -o ours`, { env });
    const blocks = parse(box.bytes("ours"));
    const { fields } = blocks.find(isOurs("wrap"));
    box.write({ wrap: fields[4] });
    await answering(box, `age -d ${reading} -o data-key wrap`);
    assert.equal(box.bytes("data-key").length, 32);
    await answering(box, `age ${theirWriting} -o rewrapped data-key`);
    fields[4] = box.bytes("rewrapped");
    box.write({ theirs: serialize(blocks) });
    assert.equal(box.ok(`estream unpack theirs -O ${reading}`, { env }), "content");
  });
}

test("age serves as the wrap and the unwrap command", (t) => {
  const box = sandbox(t).write({ file: "content" });
  box.ok("estream keygen --type x25519 -o key");
  for (const recipient of ['--wrap-command "age -r $(cat key.pub)"', "-r key.pub"]) {
    const line = `estream pack file ${recipient} | estream unpack -O --unwrap-command 'age -d -i key'`;
    assert.equal(box.ok(line), "content");
  }
});

test("-p asks twice, a reader once, and a listing not at all", async (t) => {
  const box = sandbox(t).write({ file: "content" });
  assert.equal((await answering(box, "estream pack file -p -o t")).length, 2);
  assert.equal((await answering(box, "estream list t")).length, 0);
  assert.equal((await answering(box, "estream rekey --in-place -q t --add -r ../a.pub")).length, 1);
  assert.equal((await answering(box, "estream unpack -C out < t")).length, 1);
  assert.equal(box.read("out/file"), "content");
});

test("protected OpenSSH keys open, and only the one that the archive is for is asked about", async (t) => {
  const box = sandbox(t).write({ file: "content", "ssh/config": "Host *" });
  box.ok("openssl pkcs8 -in ../a -topk8 -passout pass:other -out ssh/a-pem; cp ../b ssh/open");
  const names = ["rsa", "ed25519"].flatMap((type) =>
    ["aes256-ctr", "aes256-gcm@openssh.com", "aes128-cbc"].map((cipher) => {
      const name = `ssh/${type}-${cipher}`;
      box.ok(`ssh-keygen -q -t ${type} -b 2048 -a 2 -Z ${cipher} -N hunter2 -f ${name}`);
      return name;
    }),
  );
  for (const name of names) {
    box.ok(`estream pack file -r ${name} -o t`);
    assert.deepEqual(await answering(box, "estream verify -q t -i ssh"), [
      `Passphrase for "${name}": `,
    ]);
    box.ok(`estream pack file --no-encrypt --sign ${name} | estream verify --signer ${name}.pub`, {
      env,
    });
  }
  box.says(`ESTREAM_PASSPHRASE=wrong estream verify t -i ${names.at(-1)}`, 2, /wrong passphrase/);
  box.ok("estream pack file -r ../b.pub | estream verify -i ssh");
});
