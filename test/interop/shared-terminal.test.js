// Other programs use the terminal too, and so does the user's line editing.
import assert from "node:assert/strict";
import { createPrivateKey, randomBytes } from "node:crypto";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { keys } from "../support/keys.js";
import { protectedPem } from "../support/protected-key.js";
import { sandbox, until } from "../support/sandbox.js";
import { onTerminal, screenAfter } from "../support/terminal.js";

/** Asks as ssh does, and runs its arguments after the time that a person needs to answer. */
const ASKING = 'printf Password: > /dev/tty; sleep 1.5; echo " done" > /dev/tty; "$@"';
const NEW = "Passphrase for the new archive: ";
const AGAIN = "The same again: ";

/** Types each answer once its prompt is the last thing on the screen, and has stayed so. */
async function answer(session, ...exchanges) {
  for (const [prompt, typed] of exchanges) {
    await until(() => session.screen.includes(prompt));
    await sleep(700);
    assert.ok(session.screen.endsWith(prompt), JSON.stringify(session.screen));
    session.type(typed);
  }
}

async function succeeds(session) {
  assert.equal((await session.ended).status, 0, session.screen);
}

test("progress leaves the prompt of an input's program alone until its first byte", async (t) => {
  const box = sandbox(t).write({ ask: ASKING, slow: "cat $1; sleep 1", file: "content" });
  box.ok("estream pack file --no-encrypt -o archive; echo file > list");
  const pack = "estream pack --no-encrypt -o t";
  for (const line of [
    `sh ask sh slow file | ${pack}`,
    `${pack} --command 'a=sh ask sh slow file'`,
    `${pack} --command 'a=sh slow file' --command 'b=sh ask sh slow file'`,
    `${pack} --command 'a=sh slow file' <(sh ask sh slow file)`,
    `sh ask sh slow list | ${pack} -T -`,
    "sh ask sh slow archive | estream verify",
  ]) {
    assert.match(await screenAfter(box, line, 0), /Password: done[^]*(pack|verify)ing \d/, line);
  }
});

test("progress leaves the prompt of the output's reader alone, and shows once data flows", async (t) => {
  const box = sandbox(t).write({
    ask: ASKING,
    sip: 'while [ "$(head -c 1000000 | wc -c)" != 0 ]; do sleep 0.1; done',
    big: Buffer.alloc(30_000_000),
  });
  const screen = await screenAfter(box, "estream pack big --no-encrypt | sh ask sh sip", 0);
  assert.match(screen, /Password: done[^]*packing \d/);
});

test("pack asks after age has", async (t) => {
  const box = sandbox(t).write({ file: "content" });
  const making = onTerminal(box, "age -p -o f.age file");
  await answer(making, ["secure one): ", "first\r"], ["Confirm passphrase: ", "first\r"]);
  await succeeds(making);

  const session = onTerminal(box, "age -d f.age | estream pack -p -o t");
  await answer(session, ["Enter passphrase: ", "first\r"], [NEW, "second\r"], [AGAIN, "second\r"]);
  await succeeds(session);
  assert.doesNotMatch(session.screen, /first|second/);
  assert.equal(box.ok("ESTREAM_PASSPHRASE=second estream unpack t -O"), "content");
});

test("two of our commands ask in turn, and each says for what", async (t) => {
  const box = sandbox(t).write({ file: randomBytes(20_000_000) });
  box.ok("ESTREAM_PASSPHRASE=$'first\\n' estream pack file -p -o a");
  const session = onTerminal(box, "estream unpack a -O | estream pack -p -o t");
  const old = "Passphrase for the archive being read: ";
  await answer(session, [old, "first\r"], [NEW, "second\r"], [AGAIN, "second\r"]);
  await succeeds(session);
  assert.doesNotMatch(session.screen, /first|second/);
  box.ok("ESTREAM_PASSPHRASE=second estream unpack t -O | cmp - file");
});

test("a prompt waits for every pipe that is an input, and for no other", async (t) => {
  const box = sandbox(t).write({
    ask: ASKING,
    file: "content",
    key: protectedPem(keys.a, "secret"),
  });
  const pack = "estream pack --no-encrypt --sign key -o t";
  for (const [line, before] of [
    [`${pack} <(sh ask cat file)`, "Password: done\r\n"],
    [`sh ask echo file | ${pack} -T -`, "Password: done\r\n"],
    [`sh ask true | ${pack} file -`, "Password: done\r\n"],
    [`until [ -e t ]; do sleep 0.1; done | ${pack} file`, ""],
  ]) {
    const session = onTerminal(box, `rm -f t; ${line}`);
    await answer(session, [`${before}Passphrase for "key": `, "secret\r"]);
    await succeeds(session);
    assert.equal(box.ok("estream unpack t -O"), "content");
    box.ok("rm t");
  }
});

test("Ctrl-C ends the whole pipeline, at the prompt and before it", async (t) => {
  const box = sandbox(t);
  for (const [start, shown] of [
    ["echo data", NEW],
    ["printf Password: > /dev/tty", "Password:"],
  ]) {
    const session = onTerminal(box, `(${start}; sleep 20; touch late) | estream pack -p -o t`);
    await answer(session, [shown, "\x03"]);
    assert.equal((await session.ended).status, 130);
    assert.deepEqual(box.ls(), []);
  }
});

test("editing keys are no part of a new passphrase", async (t) => {
  const box = sandbox(t);
  for (const typed of [
    "open wrong \x17sesame",
    "open wrong\x1b\x7fsesame",
    "open\x1b[D\x1bOC\x1b[1;5D\x1b[3~\x1bb \x1bsesa\x01mx\x1b[A\x7fe",
    "\x1b[200~open sesame\x1b[201~",
    "wrong\x15open \x1asesame",
  ]) {
    const session = onTerminal(box, "rm -f key*; estream keygen --type ed25519 --encrypt -o key");
    await until(() => session.screen.includes("new key: "));
    session.type(`${typed}\r`);
    await until(() => session.screen.includes(AGAIN));
    session.type("open sesame\r");
    await succeeds(session);
    assert.equal(
      createPrivateKey({ key: box.read("key"), passphrase: "open sesame" }).type,
      "private",
    );
  }
});

test("what was protected with editing keys in its passphrase opens with the same keys", async (t) => {
  const kept = "\x1b[200~one\x1b[201~ two\x17\x1b[D\x1c\x1a";
  const box = sandbox(t).write({ file: "content", pass: kept, key: protectedPem(keys.a, kept) });
  box.ok("estream pack file -p --passphrase-file pass -r ../a.pub -o t");
  for (const line of ["estream unpack t -O", "estream unpack t -O -i key"]) {
    const session = onTerminal(box, line);
    await until(() => session.screen.includes("Passphrase for"));
    session.type(`${kept}x\x7f\r`);
    await succeeds(session);
    assert.match(session.screen, /content/);
  }
});

test("Ctrl-Z suspends the prompt, which starts afresh and unechoed", async (t) => {
  const box = sandbox(t).write({ key: protectedPem(keys.a, "secret") });
  const line = "set -m; estream keygen -y key | cat; stty -a; fg > /dev/null";
  const session = onTerminal(box, line);
  const prompts = () => session.screen.split('Passphrase for "key": ').length - 1;
  await until(() => prompts() === 1);
  session.type("sec\x1a");
  await until(() => prompts() === 2);
  session.type("secret\r");
  await succeeds(session);
  assert.match(session.screen, / icanon .* echo [^]*PUBLIC KEY/);
  assert.doesNotMatch(session.screen, /secret/);
});

test("a command that reads a piped archive asks after the program that sends it", async (t) => {
  const box = sandbox(t).write({ ask: ASKING, key: protectedPem(keys.a, "secret") });
  box.ok("echo content | estream pack -r ../a.pub -o a");
  for (const command of ["unpack -O", "list", "verify", "debug", "rekey -r ../b.pub -o t"]) {
    const session = onTerminal(box, `sh ask cat a | estream ${command} -i key`);
    await answer(session, ['Password: done\r\nPassphrase for "key": ', "secret\r"]);
    await succeeds(session);
  }
});

test("a command that ends does not turn the echo on under the next one's prompt", async (t) => {
  const box = sandbox(t, { cheapScrypt: true }).write({ f: "content" });
  box.ok("estream pack f --no-encrypt -o x");
  // The wait at its end makes the first command outlast the start of the prompt.
  box.write({
    "slow.cjs":
      "setTimeout(() => {}, 1000); process.on('exit', () => require('node:fs').writeFileSync('ended', ''));",
  });
  const session = onTerminal(
    box,
    "node -r ./slow.cjs ../bin/estream unpack x -O | estream pack -p -o y",
  );
  await until(() => box.ls().includes("ended"));
  await answer(session, [NEW, "unseen\r"], [AGAIN, "unseen\r"]);
  await succeeds(session);
  assert.doesNotMatch(session.screen, /unseen/);
});
