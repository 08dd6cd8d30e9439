// What only the Linux side of Wine can do. Runs after round.test.js, on the Node at WINDOWS_NODE.
import assert from "node:assert/strict";
import { createPrivateKey } from "node:crypto";
import fs from "node:fs";
import { test } from "node:test";
import { sandbox, until } from "../support/sandbox.js";
import { TREE } from "./tree.js";

/** Wine makes a Windows console of the terminal that script(1) gives it. */
function onConsole(box, words) {
  let line = `wine "$WINDOWS_NODE" "$ESTREAM" ${words}`;
  if (words.includes("<")) {
    // Wine needs the terminal as its own stdin, so cmd does the redirecting.
    box.write({ "../run.cmd": `@"%WINDOWS_NODE%" "%ESTREAM%" ${words}\r\n@exit %ERRORLEVEL%\r\n` });
    line = "wine cmd /c '..\\run.cmd'";
  }
  const child = box.start('timeout 60 script -qec "$LINE" /dev/null', {
    // Wine is late to turn off the terminal's own echo. That of the console still shows.
    LINE: `stty -icanon -icrnl -echo cols 100 rows 30; exec ${line}`,
    ESTREAM: process.env.ESTREAM_BIN,
    SHELL: "/bin/bash",
    TERM: "xterm",
  });
  const session = {
    screen: "",
    async answer(prompt, typed) {
      await until(() => session.screen.includes(prompt) || child.exitCode !== null);
      assert.ok(session.screen.includes(prompt), session.screen);
      child.stdin.write(typed);
    },
    status: async () => (await child.ended).status,
  };
  child.stdout.setEncoding("utf8").on("data", (text) => (session.screen += text));
  return session;
}

test("an ordinary Linux user can use what was packed on Windows", (t) => {
  const box = sandbox(t, { unprivileged: true });
  box.write({ t: fs.readFileSync(process.env.ESTREAM_HANDOVER) });
  box.ok("estream unpack t -i ../a");
  assert.equal(box.ok("stat -c %a d d/sub d/sub/b.txt d/a.txt"), "755\n755\n644\n444\n");
  for (const [name, text] of Object.entries(TREE)) assert.equal(box.ok(`cat '${name}'`), text);
});

test("keygen asks for a passphrase on the console, and does not show it", async (t) => {
  const box = sandbox(t);
  const session = onConsole(box, "keygen --type ed25519 --encrypt -o key");
  await session.answer("Passphrase for the new key:", "hunter3\x7f2\r");
  await session.answer("The same again:", "hunter2\r");
  assert.equal(await session.status(), 0, session.screen);
  assert.doesNotMatch(session.screen, /hunter/);
  assert.match(box.read("key"), /ENCRYPTED/);
  const key = createPrivateKey({ key: box.read("key"), passphrase: "hunter2" });
  assert.equal(key.asymmetricKeyType, "ed25519");
});

test("the prompt leaves stdin to the data", async (t) => {
  const box = sandbox(t).write({ t: fs.readFileSync(process.env.ESTREAM_HANDOVER) });
  box.ok("openssl pkcs8 -in ../a -topk8 -passout pass:hunter2 -out key");
  const session = onConsole(box, "unpack -i key < t");
  await session.answer('Passphrase for "key":', "hunter2\r");
  assert.equal(await session.status(), 0, session.screen);
  assert.equal(box.read("d/sub/b.txt"), TREE["d/sub/b.txt"]);
});

// Wine sends it as a signal even in raw mode, where Windows would send it as a key.
test("Ctrl-C at the prompt cleans up, and exits 130", async (t) => {
  const box = sandbox(t).write({ t: fs.readFileSync(process.env.ESTREAM_HANDOVER) });
  box.ok("openssl pkcs8 -in ../a -topk8 -passout pass:hunter2 -out key");
  const session = onConsole(box, "unpack t -i key -C out");
  await session.answer('Passphrase for "key":', "hun\x03");
  assert.equal(await session.status(), 130, session.screen);
  assert.deepEqual(box.ls(), ["key", "t"]);
});
