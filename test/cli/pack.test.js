import assert from "node:assert/strict";
import { once } from "node:events";
import fs from "node:fs";
import { createServer } from "node:net";
import { test } from "node:test";
import { fingerprint } from "estream";
import { keys } from "../support/keys.js";
import { QUICK } from "../support/limits.js";
import { onlyOnLinux } from "../support/portable.js";
import { sandbox } from "../support/sandbox.js";

const FILES = { "d/a.txt": "a", "d/b.log": "b", "d/sub/c.log": "c", "d/sub.txt": "s", top: "t" };
const names = (box, line) =>
  box
    .ok(`estream pack --no-encrypt ${line} | estream list`, { input: "data" })
    .trimEnd()
    .split("\n");

test("pack never writes readable data unasked", (t) => {
  const box = sandbox(t).write({ file: "the secret" });
  assert.equal(
    box.says("estream pack file", 2, /-r KEY.pub.*--plain-key.*--no-encrypt/).stdout,
    "",
  );
  box.says("estream pack file -r ../a.pub --no-encrypt", 2, /cannot be used with/);
  box.says("estream pack file --plain-key --no-encrypt", 2, /cannot be used with/);
  assert.doesNotMatch(box.ok("estream pack file --plain-key"), /the secret/);
  assert.match(box.ok("estream pack file --no-encrypt"), /the secret/);
  assert.equal(box.ok("estream pack file --plain-key | estream unpack -O"), "the secret");
});

test("names are the paths as given, less a leading / or ../, sorted, and each once", (t) => {
  const box = sandbox(t).write(FILES);
  const all = ["d/", "d/a.txt", "d/b.log", "d/sub.txt", "d/sub/", "d/sub/c.log", "top"];
  assert.deepEqual(names(box, "top ./d/ d/sub top d/a.txt"), all);
  assert.deepEqual(names(box, "."), all);
  assert.deepEqual(names(box, "-C d/sub ../../top c.log"), ["c.log", "top"]);
  assert.deepEqual(names(box, `'${box.path("top")}'`), [box.path("top").slice(1)]);
  assert.deepEqual(names(box, "top - --name in/put"), ["in/put", "top"]);
  assert.deepEqual(names(box, ""), ["stdin"]);
  box.says("estream pack --no-encrypt --name ../up", 2, /--name/);
  box.says("estream pack --no-encrypt top --name other -o x", 2, /--name/);
});

test("an argument that is not UTF-8 names its file", onlyOnLinux("such file names"), (t) => {
  const box = sandbox(t);
  box.ok(String.raw`echo latin > $'caf\xe9' && estream pack $'caf\xe9' --no-encrypt -o $'\xff'`);
  assert.equal(box.ok(String.raw`estream unpack $'\xff' $'caf\xe9' -O`), "latin\n");
  assert.equal(box.json(String.raw`estream list --json $'\xff'`)[0].nameHex, "636166e9");
});

test("two inputs with one name are an error", (t) => {
  const box = sandbox(t).write({ x: "1", "in/x": "2", y: "3", "in/y/z": "4", stdin: "5" });
  box.says("estream pack --no-encrypt -C in x ../x -o t", 1, /would both be named "x"/);
  box.says("estream pack --no-encrypt -C in y ../y -o t", 1, /is not a folder/);
  box.says("estream pack --no-encrypt stdin - -o t", 1, /would both be named "stdin"/);
  assert.deepEqual(box.ls(), ["in", "stdin", "x", "y"]);
});

test("an output inside the input is left out, with a warning", (t) => {
  const box = sandbox(t).write({ "d/file": "x" });
  for (const output of ["-o d/t.estream", "-o d/t.estream", "> d/t.estream"]) {
    box.says(
      `estream pack d --no-encrypt ${output}`,
      0,
      /^estream: warning: left out "d\/t.estream".*\n$/,
    );
    assert.equal(box.ok("estream list d/t.estream"), "d/\nd/file\n");
  }
});

test("the only input and a key file are never the output, under any name", (t) => {
  const box = sandbox(t).write({ file: "x" });
  box.ok(
    "estream pack file --no-encrypt -o only && cp ../a.pub key && ln only hard && ln -s only soft && ln -s key alias",
  );
  const [only, key] = [box.bytes("only"), box.bytes("key")];
  for (const line of [
    "only -o only",
    "only -o ./hard",
    "only -o soft",
    "soft -o only",
    "-o only < only",
    "only >> only",
  ]) {
    box.says(`estream pack --force --no-encrypt ${line}`, 1, /it is the input/);
  }
  box.says("estream pack file -r key --force -o alias", 1, /it is a key file/);
  box.says("estream rekey only -r key --force -o key", 1, /it is a key file/);
  box.says("estream rekey only -r key -o hard", 1, /--in-place/);
  assert.deepEqual([box.bytes("only"), box.bytes("key")], [only, key]);
});

test("-o replaces only an empty file or an archive, and keeps its mode and its link", (t) => {
  const box = sandbox(t).write({ file: "x", notes: "precious", empty: "" });
  box.says("estream pack file --no-encrypt -o notes", 1, /"notes" exists.*\n.*--force/);
  assert.equal(box.read("notes"), "precious");
  box.ok("chmod 640 empty && ln -s empty link");
  for (const output of ["empty", "link", "notes --force"])
    box.ok(`estream pack file --no-encrypt -o ${output}`);
  assert.equal(
    box.ok("estream list notes; estream list empty; readlink link"),
    "file\nfile\nempty\n",
  );
  assert.equal(fs.statSync(box.path("empty")).mode & 0o777, 0o640);
});

test("devices and FIFOs are written to directly", (t) => {
  const box = sandbox(t).write({ file: "x" });
  box.ok("estream pack file --no-encrypt -o /dev/null && test -c /dev/null");
  assert.equal(box.ok("estream pack file --no-encrypt -o /dev/stdout | estream list"), "file\n");
  assert.equal(
    box.ok("mkfifo fifo; estream pack file --no-encrypt -o fifo & estream list fifo; test -p fifo"),
    "file\n",
  );
});

test("a missing or unreadable input, or nothing to pack, is named", (t) => {
  const box = sandbox(t, { unprivileged: true });
  box.ok("mkdir -p d e/closed empty && echo x > d/closed && chmod 0 d/closed e/closed && : > list");
  box.says("estream pack --no-encrypt missing -o t", 1, /"missing": no such file/);
  box.says("estream pack --no-encrypt '' -o t", 1, /"": no such file/);
  box.says("estream pack --no-encrypt d -o t", 1, /"d\/closed": permission denied/);
  box.says("estream pack --no-encrypt e -o t", 1, /"e\/closed": permission denied/);
  box.says("estream pack --no-encrypt -T list -o t", 2, /nothing to pack in "list"/);
  box.says("estream pack --no-encrypt -C empty . -o t", 2, /nothing to pack in "."/);
  box.says(
    "estream pack --no-encrypt d -o e/closed/t",
    1,
    /cannot write "e\/closed\/t": permission denied/,
  );
  assert.deepEqual(box.ls(), ["d", "e", "empty", "list"]);
});

test("a pack that fails into a pipe makes the far end fail, and gives no name away", (t) => {
  const box = sandbox(t);
  box.says("estream pack -r ../a.pub --hide-names payroll > t", 1, /payroll/);
  assert.doesNotMatch(box.read("t"), /payroll/);
  box.says("estream unpack t -i ../a", 5, /writer reported an error: "pack failed/);
});

test("special files in a folder are left out, and one named outright is read", async (t) => {
  const box = sandbox(t).write({ "d/file": "x" });
  const server = createServer().listen(box.path("d/socket"));
  t.after(() => server.close());
  await once(server, "listening");
  box.ok("mkfifo d/fifo && ln -s /dev/zero d/device");
  const { stdout, stderr } = box.says(
    "estream pack -L d --no-encrypt | estream list",
    0,
    /warning/,
  );
  assert.equal(stdout, "d/\nd/file\n");
  assert.deepEqual(stderr.match(/is a \w+/g).sort(), ["is a FIFO", "is a device", "is a socket"]);
  assert.equal(
    box.ok("echo piped > d/fifo & estream pack d/fifo --no-encrypt | estream unpack -O"),
    "piped\n",
  );
  box.ok("estream pack <(echo dump) --name db.sql -r ../a.pub | estream unpack -i <(cat ../a)");
  assert.equal(box.read("db.sql"), "dump\n");
});

const MEGABYTES = QUICK ? 24 : 64;
const CHANGES = {
  grew: (path) => fs.appendFileSync(path, "more"),
  shrank: (path) => fs.truncateSync(path, ((MEGABYTES * 5) / 8) << 20),
  vanished: (path) => fs.unlinkSync(path),
  changed: (path) => fs.writeFileSync(path, "other", { flag: "r+" }),
};
for (const [how, change] of Object.entries(CHANGES)) {
  test(`a file that ${how} while it was read fails the pack`, async (t) => {
    const box = sandbox(t).write({ file: "" });
    fs.truncateSync(box.path("file"), MEGABYTES << 20);
    fs.utimesSync(box.path("file"), 1, 1);
    const child = box.start("estream pack file --plain-key");
    let seen = 0;
    for await (const chunk of child.stdout) {
      if (seen <= 10_000 && (seen += chunk.length) > 10_000) change(box.path("file"));
    }
    const { status, stderr } = await child.ended;
    assert.equal(status, 1);
    assert.match(stderr, new RegExp(`"file" ${how} while`));
  });
}

test("-L stores what links point to, and refuses a loop", (t) => {
  const box = sandbox(t).write({ "real/file": "x" });
  box.ok("mkdir d && ln -s ../real d/one && ln -s ../real d/two");
  assert.deepEqual(names(box, "-L d"), ["d/", "d/one/", "d/one/file", "d/two/", "d/two/file"]);
  box.says(
    "ln -s ../d real/back; estream pack -L d --no-encrypt -o t",
    1,
    /back": it is a symlink loop/,
  );
  box.says(
    "ln -s self self; estream pack -L self --no-encrypt -o t",
    1,
    /"self": too many symbolic links/,
  );
});

test("excludes follow gitignore's rules", (t) => {
  const box = sandbox(t).write({ ...FILES, rules: "# logs\n*.log\n!b.log\n/sub.log\n*.TXT\n" });
  assert.deepEqual(names(box, "d --exclude-from rules"), [
    "d/",
    "d/a.txt",
    "d/b.log",
    "d/sub.txt",
    "d/sub/",
  ]);
  assert.deepEqual(names(box, "d top --exclude 'sub*/' --exclude ./d/a.txt --exclude top"), [
    "d/",
    "d/b.log",
    "d/sub.txt",
  ]);
});

const utf16 = (text) => Buffer.from(text, "utf16le");
const SAVED = {
  "a BOM": (text) => `\ufeff${text}`,
  "CRLF and blank lines": (text) => `\r\n${text.replaceAll("\n", "\r\n \r\n")}`,
  "UTF-16": (text) => utf16(`\ufeff${text.replaceAll("\n", "\r\n")}`),
  "UTF-16BE": (text) => utf16(`\ufeff${text}`).swap16(),
  "UTF-16 with no BOM": utf16,
  "no last newline": (text) => text.trimEnd(),
};
for (const [how, save] of Object.entries(SAVED)) {
  test(`lists may have ${how}`, (t) => {
    const box = sandbox(t).write({
      ...FILES,
      "é 報": "",
      list: save("é 報\nd/sub\ntop\n"),
      rules: save("top\n*.log\n"),
    });
    assert.deepEqual(names(box, "-T list --exclude-from rules"), ["d/sub/", "é 報"]);
  });
}

test("an exclude list in a legacy code page gets a warning", (t) => {
  const box = sandbox(t).write({ "d/clé": "", rules: Buffer.from("*.log\nclé\n", "latin1") });
  box.says("estream pack d --no-encrypt --exclude-from rules -o t", 0, /"cl\\xe9" is not UTF-8/);
});

test("--null takes the output of find -print0", (t) => {
  const box = sandbox(t).write({ "d/two\nlines": "", "d/x": "" });
  assert.deepEqual(names(box, "--null -T <(find d -print0)"), ["d/", "d/two\\nlines", "d/x"]);
  box.says("find d -print0 | estream pack --no-encrypt -T - -o t", 2, /--null/);
  box.says("echo d | estream pack --no-encrypt -T - - -o t", 2, /stdin cannot carry both/);
});

test("streams can go to other keys, or stay clear, and carry labels", (t) => {
  const box = sandbox(t).write(FILES);
  box.ok(
    "estream pack d top -r ../a.pub --recipient-for '*.log=../b.pub' --clear 'sub*' --meta k=v=w -o t",
  );
  const records = box.json("estream list --json t");
  const owners = { [fingerprint(keys.a)]: "a", [fingerprint(keys.b)]: "b" };
  assert.deepEqual(
    records.map(({ name, recipients }) => `${name} ${owners[recipients] ?? "-"}`),
    ["d/ a", "d/a.txt a", "d/b.log b", "d/sub.txt -", "d/sub/ -", "d/sub/c.log b", "top a"],
  );
  for (const { labels } of records) assert.deepEqual(labels, { k: "v=w" });
  assert.equal(box.ok("estream unpack t -i ../b --skip-locked -O"), "bsc");
  box.says(
    "estream pack top -r ../a.pub --recipient-for 'typo=../b.pub' -o t",
    0,
    /"typo" matched nothing/,
  );
  box.says("estream pack top -r ../a.pub --meta novalue", 2, /KEY=VALUE/);
});

test("a forgotten path does not replace a backup by an empty one", (t) => {
  const box = sandbox(t).write(FILES);
  box.says("estream pack --no-encrypt -o t < /dev/null", 2, /stdin is \/dev\/null/);
  box.says("estream pack --no-encrypt -o t -C d", 2, /no path was given/);
  assert.deepEqual(box.ls(), ["d", "top"]);
  assert.deepEqual(names(box, "- < /dev/null"), ["stdin"]);
});

test("keys that were meant as recipients get a warning", (t) => {
  const box = sandbox(t).write(FILES);
  box.says("estream pack d -r ../[ab].pub -o t", 0, /"..\/b.pub" is packed as a file/);
  box.says("estream pack d -r ../a.pub ../a -o t", 0, /"..\/a" is packed as a file/);
  box.ok("estream pack d ../a.pub -r ../a.pub -o t");
});

test("not even --force replaces the recipient's private key", (t) => {
  const box = sandbox(t).write(FILES);
  box.says("estream pack d -r ../a.pub -o ../a --force", 1, /it is a key file/);
  assert.match(box.read("../a"), /PRIVATE KEY/);
});

test("an exclude that starts at the wrong folder gets a warning", (t) => {
  const box = sandbox(t).write(FILES);
  for (const rule of ["/sub", "sub/c.log"])
    box.says(`estream pack d --no-encrypt --exclude ${rule} -o t`, 0, /can match nothing/);
  box.ok("estream pack d --no-encrypt --exclude 'd/absent' --exclude '**/x/y' --exclude x/ -o t");
  box.ok("estream pack -C d . --no-encrypt --exclude sub/c.log -o t");
  assert.deepEqual(names(box, "../work/d/sub --exclude ../work/d/sub/c.log"), ["work/d/sub/"]);
});
