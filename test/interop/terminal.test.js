import assert from "node:assert/strict";
import { test } from "node:test";
import { sandbox, until } from "../support/sandbox.js";
import { onTerminal, screenAfter } from "../support/terminal.js";
import { vector } from "../support/vectors.js";

test("no archive is written to a terminal, or awaited from one", async (t) => {
  const box = sandbox(t).write({ file: "content" });
  assert.match(
    await screenAfter(box, "estream pack file --no-encrypt", 2),
    /will not write an archive to a terminal/,
  );
  assert.match(await screenAfter(box, "estream pack file --no-encrypt -o -", 0), /content/);
  for (const line of [
    "unpack",
    "list -",
    "verify",
    "debug",
    "rekey -r ../a.pub -o t",
    "pack --no-encrypt -o t",
  ]) {
    assert.match(await screenAfter(box, `estream ${line}`, 2), /stdin is a terminal/);
  }
});

test("progress and colour show on a terminal, unless switched off", async (t) => {
  const box = sandbox(t);
  const slow = "(echo start; sleep 2) | estream pack --no-encrypt --name slow -o t";
  assert.match(await screenAfter(box, slow, 0), /packing 6 B +\d+ B\/s +slow/);
  assert.equal(await screenAfter(box, `${slow} -q`, 0), "");
  assert.ok(
    (await screenAfter(box, "estream list missing", 1, { NO_COLOR: "" })).includes("\x1b[31m"),
  );
  assert.ok(
    !(await screenAfter(box, "estream list missing", 1, { NO_COLOR: "1" })).includes("\x1b"),
  );
});

test("a terminal gets a summary, unless another program or the data may be using it", async (t) => {
  const box = sandbox(t).write({ a: "one" });
  const screen = (line) => screenAfter(box, `estream ${line}`, 0);
  assert.match(await screen("pack a --no-encrypt -o t"), /estream: packed 1 file into \d+ B\r\n$/);
  assert.match(await screen("unpack t -C out"), /estream: unpacked 1 file\r\n$/);
  assert.doesNotMatch(await screen("unpack t -C other --json"), /unpacked/);
  assert.equal(await screen("unpack t -O"), "one");
  assert.equal(await screen("unpack t -O | cat"), "one");
});

test("the passphrase prompt uses the terminal, and leaves stdin to the data", async (t) => {
  const box = sandbox(t).write({ t: vector("rsa") });
  box.ok("openssl pkcs8 -in ../a -topk8 -passout pass:hunter2 -out key");
  const prompted = async (typed) => {
    const session = onTerminal(box, "cat t | estream verify -i key");
    await until(() => session.screen.includes('Passphrase for "key": '));
    session.type(typed);
    return { ...(await session.ended), screen: session.screen };
  };
  const { status, screen } = await prompted("hunter3\x7f2\r");
  assert.equal(status, 0);
  assert.doesNotMatch(screen, /hunter/);
  assert.equal((await prompted("hun\x03")).status, 130);
});

test("zsh, fish and man take what is generated for them", (t) => {
  const box = sandbox(t);
  const zsh =
    "autoload compinit; compinit -u; source <(estream completion zsh); echo $_comps[estream]";
  assert.equal(box.ok(`zsh -fc '${zsh}'`), "_estream\n");
  const fish = (typed) =>
    box.ok(`fish -c 'estream completion fish | source; complete -C "${typed}"'`);
  assert.match(fish("estream unp"), /^unpack\t/);
  assert.match(fish("estream pack --checksum x"), /^xxh3\t.*\nxxh64\t/);
  assert.match(
    box.ok(
      'MANWIDTH=100 man --warnings -l "$(dirname "$(realpath "$(command -v estream)")")/../dist/estream.1"',
    ),
    /--hide-names/,
  );
});

test("progress ends on a terminal of no width, and waits for none that is stopped", async (t) => {
  const box = sandbox(t);
  const slow = "(echo start; sleep 1.5) | estream pack --no-encrypt -o t";
  assert.match(await screenAfter(box, `stty cols 0 rows 0; ${slow}`, 0), /packing 6 B/);
  const session = onTerminal(box, `echo ready; ${slow}; touch done`);
  await until(() => session.screen.includes("ready"));
  session.type("\x13");
  await until(() => box.ls().includes("done"));
  session.type("\x11");
  assert.equal((await session.ended).status, 0);
});

test("progress does without ora", async (t) => {
  const box = sandbox(t, { unprivileged: true });
  const slow = "(echo start; sleep 1.5) | estream pack --no-encrypt -o t";
  const copy = `package=$(dirname "$(realpath "$(command -v estream)")")/..; mkdir node_modules
    cp -r "$package"/{bin,dist,package.json} .
    cp -r "$package"/node_modules/{xxhash-addon,node-gyp-build} node_modules`;
  box.ok(`${copy}; mkdir -p node_modules/ora; echo 'throw 1' > node_modules/ora/index.js`);
  const line = `${slow.replace("estream", "bin/estream.js")} --checksum none`;
  assert.match(await screenAfter(box, line, 0, { NO_COLOR: "1" }), /packing 6 B/);
});

test("a hangup ends a command, unless it runs under nohup", async (t) => {
  const box = sandbox(t);
  for (const [prefix, status] of [
    ["", "129"],
    ["nohup", "0"],
  ]) {
    const pack = `${prefix} estream pack --no-encrypt --command "x=touch ready; sleep 1; echo" -o t`;
    const script = `${pack} & until [ -e ready ]; do sleep 0.05; done; kill -HUP $!; wait $!; echo $? > status`;
    await screenAfter(box, `rm -f ready; sh -c '${script}'`, 0);
    assert.equal(box.read("status").trim(), status);
  }
});
