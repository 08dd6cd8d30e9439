// Jobs that nobody watches.
import assert from "node:assert/strict";
import fs from "node:fs";
import { test } from "node:test";
import { noise } from "../support/data.js";
import { bareArchive } from "../support/forge.js";
import { QUICK } from "../support/limits.js";
import { backdate, onlyOnLinux, resize } from "../support/portable.js";
import { sandbox, until } from "../support/sandbox.js";

const PACK = "estream pack --no-encrypt -o t";
const listed = (box) => box.ok("estream list t").trimEnd().split("\n");

test("an exclude that misses is warned of, with a rule that works", (t) => {
  const box = sandbox(t).write({ "p/secret/token": "x", "p/file": "x", rules: "/secret\n" });
  const misses = [
    "p --exclude-from rules",
    '-C p . --exclude "$PWD/p/secret"',
    'p --exclude "$PWD/p/secret/"',
    "-C p . --exclude p/secret",
    '"$PWD/p" --exclude p/secret',
    "p --exclude '~/work/p/secret'",
    String.raw`p --exclude 'p\secret'`,
    `p --exclude ' secret' `,
    `p --exclude '"secret"'`,
    "p --exclude 'secret # keys'",
  ];
  for (const line of misses) {
    const { stderr } = box.says(`${PACK} ${line}`, 0, /did not exclude ".*secret\/"/);
    box.ok(`${PACK} ${line} --exclude ${/so write ('.*')/.exec(stderr)[1]}`);
    assert.doesNotMatch(listed(box).join(), /secret/);
  }
});

test("braces exclude what they mean, and an ordinary .gitignore is quiet", (t) => {
  const rules =
    "# built\n/dist\n/tmp\nwork\nnode_modules/\n*.log\n!keep.log\n/coverage/*\ndocs/_build\n\\#*\\#\n";
  const box = sandbox(t).write({
    rules,
    "p/a.pem": "",
    "p/b.key": "",
    "p/keep.log": "",
    "p/src/dist": "",
  });
  box.ok(`${PACK} p --exclude '*.{pem,key}' --exclude-from rules`);
  assert.deepEqual(listed(box), ["p/", "p/keep.log", "p/src/", "p/src/dist"]);
});

test("a link that is packed without its data is warned of", (t) => {
  const box = sandbox(t).write({ "day1/data": "x" });
  box.says(`ln -s day1 current; ${PACK} current`, 0, /"current" is a symlink.* -L /);
  box.ok(`${PACK} current day1; ${PACK} current/; ${PACK} -L current`);
});

test("a pipe or command that gives nothing is warned of", (t) => {
  const box = sandbox(t);
  box.says(`true | ${PACK}`, 0, /gave no bytes.*--command/);
  box.says(`${PACK} <(true)`, 0, /gave no bytes/);
  box.says(`${PACK} --command x=true`, 0, /printed nothing/);
  box.ok(`: > empty; ${PACK} - < empty`);
});

const MEGABYTES = QUICK ? 24 : 64;

/** Packs a large file into a pipe, and calls `change` when its start has gone out. */
async function packWhile(box, change, options = "") {
  box.ok(`rm -f file twin; ${resize("file", MEGABYTES << 20)}; ${backdate("file")}`);
  const child = box.start(`estream pack file --plain-key ${options}`);
  const chunks = [];
  let seen = 0;
  for await (const chunk of child.stdout) {
    if (seen <= 10_000 && (seen += chunk.length) > 10_000) box.ok(change);
    chunks.push(chunk);
  }
  box.write({ t: Buffer.concat(chunks) });
  return child.ended;
}

test("an edit that puts the mtime back is noticed, and a new link or mode is no edit", async (t) => {
  const box = sandbox(t);
  const edit = `printf x 1<> file; ${backdate("file")}`;
  for (const change of [edit, `${edit}; chmod 600 file; ln file twin`]) {
    const { status, stderr } = await packWhile(box, change);
    assert.equal(status, 1);
    assert.match(stderr, /"file" changed while.*\n.*--keep-going/);
  }
  for (const change of ["ln file twin", "chmod 600 file", "chmod 644 file", "mv file twin"])
    assert.deepEqual(await packWhile(box, change), { status: 0, stderr: "" });
});

test("files in /proc and /sys pack", onlyOnLinux("/proc"), (t) => {
  const box = sandbox(t);
  const paths = ["/proc/version", "/proc/filesystems", "/sys/devices/system/cpu/online"];
  for (const path of paths.filter((path) => fs.existsSync(path))) {
    for (const options of ["", "-z --keep-going"])
      box.ok(`estream pack ${path} --plain-key ${options} | estream unpack -O | cmp - ${path}`);
  }
});

test("--command stores output beside paths, and a failure keeps the old archive", (t) => {
  const box = sandbox(t).write({ file: "f" });
  box.ok(`${PACK} file --command 'a/b=x=1; echo $x' --command 'z=echo 2 > /dev/stdout'`);
  assert.deepEqual(listed(box), ["a/b", "file", "z"]);
  for (const command of [
    "echo half; exit 7",
    "echo half; kill -9 $$",
    "exec >&-; sleep 0.2; false",
  ]) {
    for (const options of ["", "--keep-going"])
      box.says(
        `${PACK} file ${options} --command 'x=${command}' 2> >(grep estream: >&2)`,
        1,
        /command for "x" (exited|was killed)/,
      );
    const { status } = box.run(
      `estream pack --plain-key --command 'x=${command}' | estream verify`,
    );
    assert.equal(status, 5);
  }
  assert.equal(box.ok("estream unpack t -O"), "1\nf2\n");
  assert.equal(box.run(`${PACK} --command 'x=echo said >&2; echo'`).stderr, "said\n");
  box.says(`${PACK} --command ../x=true`, 2, /relative file name/);
  box.says(`${PACK} --command x=true --command x=true`, 2, /two commands/);
  box.says(`${PACK} file --command file=file`, 1, /would both be named/);
});

test("a signal reaches the command, and what it has started", async (t) => {
  const box = sandbox(t).write({
    inner: "sleep 600 & trap 'echo > heard; exit' TERM; echo > ready; wait",
  });
  const child = box.start(`${PACK} --command 'x=sh inner | cat'`);
  await until(() => box.ls().includes("ready"));
  child.kill("SIGTERM");
  assert.equal((await child.ended).status, "SIGTERM");
  await until(() => box.ls().includes("heard"));
  assert.deepEqual(box.ls(), ["heard", "inner", "ready"]);
});

test("--keep-going leaves out what cannot be read or has vanished, and exits 6", (t) => {
  const box = sandbox(t, { unprivileged: true });
  box.ok(
    "mkdir -p d/shut; echo x | tee d/good d/closed d/shut/in d/late > /dev/null; chmod 0 d/closed d/shut",
  );
  box.says(`${PACK} d`, 1, /permission denied\n.*--keep-going/);
  const line = `${PACK} d missing --keep-going --command 'a=rm d/late; echo'`;
  const { stderr } = box.says(line, 6, /error: .*4 files/);
  assert.deepEqual(stderr.match(/(?<=").*(?=".*left out)/g).sort(), [
    "d/closed",
    "d/late",
    "d/shut",
    "missing",
  ]);
  assert.deepEqual(listed(box), ["a", "d/", "d/good"]);
  box.ok(`estream verify t; ${PACK} d/good --keep-going`);
  box.says(`${PACK} missing --keep-going`, 2, /nothing to pack/);
  assert.deepEqual(listed(box), ["d/good"]);
});

test("--keep-going leaves out a file that opens but does not read", onlyOnLinux("/proc"), (t) => {
  const box = sandbox(t).write({ file: "x" });
  box.says(`${PACK} file /proc/self/mem --keep-going`, 6, /mem": i\/o error \(left out/);
  assert.deepEqual(listed(box), ["file"]);
});

test("--keep-going keeps a file that changes as it was read", async (t) => {
  const box = sandbox(t);
  const sizes = {
    "echo more >> file": MEGABYTES << 20,
    [resize("file", ((MEGABYTES * 5) / 8) << 20)]: ((MEGABYTES * 5) / 8) << 20,
    "rm file": MEGABYTES << 20,
  };
  for (const [change, size] of Object.entries(sizes)) {
    const { status, stderr } = await packWhile(box, change, "--keep-going");
    assert.equal(status, 6);
    assert.match(stderr, /"file" \w+ while .*kept as far/);
    assert.equal(Number(box.ok("estream unpack t -O | wc -c")), size);
  }
});

test("--no-recursion packs just what is listed", (t) => {
  const box = sandbox(t).write({ "d/a": "", "d/sub/secret": "" });
  box.says(`mkfifo d/fifo; find d ! -name secret | ${PACK} -T - --no-recursion`, 0, /it is a FIFO/);
  assert.deepEqual(listed(box), ["d/", "d/a", "d/sub/"]);
});

test("unpack and list take excludes", (t) => {
  const box = sandbox(t).write({ "d/a": "a", "d/b.log": "b", "d/sub/c": "c", rules: "sub/\r\n" });
  box.ok(`${PACK} d`);
  const options = "--exclude '*.log' --exclude-from rules";
  assert.equal(box.ok(`estream list t ${options}`), "d/\nd/a\n");
  assert.equal(box.ok(`estream unpack t -C out ${options}; find out -type f`), "out/d/a\n");
  box.says("estream unpack t -O --exclude /sub", 0, /so write '\/d\/sub'/);
});

test("--sparse leaves holes", (t) => {
  const box = sandbox(t).write({ piece: noise(5000) });
  box.ok(`mkdir d; ${resize("d/image", 200 << 20)}; ${resize("d/small", 100_001)}; : > d/empty`);
  box.ok(
    "for at in 0 9 20001; do dd if=piece of=d/image bs=5000 seek=$at conv=notrunc 2> log; done",
  );
  box.ok("estream pack -z d --plain-key | estream unpack --sparse -C out; diff -r d out/d");
  assert.ok(fs.statSync(box.path("out/d/image")).blocks * 512 < 2e6);
  assert.equal(fs.statSync(box.path("out/d/small")).blocks, 0);
});

test("--no-same-permissions applies the umask", (t) => {
  const box = sandbox(t, { unprivileged: true });
  const input = bareArchive(
    ["d/", "", { type: "directory", mode: 0o777 }],
    ["d/ro/", "", { type: "directory", mode: 0o555 }],
    ...Array.from({ length: 40 }, (_, index) => [
      `d/ro/${index}`,
      "",
      { type: "file", mode: 0o777 },
    ]),
  );
  const modes = (options) =>
    box.ok(
      `umask 027; estream unpack ${options}; ls -ld ${options.split(" ")[1]}/d{,/ro,/ro/0,/ro/39} | cut -c2-10`,
      { input },
    );
  assert.equal(modes("-C same"), "rwxrwxrwx\nr-xr-xr-x\nrwxrwxrwx\nrwxrwxrwx\n");
  for (const options of ["-C masked", "-C same --force"])
    assert.equal(
      modes(`${options} --no-same-permissions`),
      "rwxr-x---\nr-xr-x---\nrwxr-x---\nrwxr-x---\n",
    );
});

test("nohup keeps a command alive", async (t) => {
  const box = sandbox(t);
  box.ok(`mkfifo in; nohup ${PACK} < in & exec 3> in
    until ls -A | grep -q tmp; do sleep 0.05; done
    kill -HUP $!; sleep 0.2; echo data >&3; exec 3>&-; wait $!`);
  assert.equal(box.ok("estream unpack t -O"), "data\n");
});

test("the help comes in groups", (t) => {
  const box = sandbox(t);
  for (const command of ["pack", "unpack", "rekey"])
    assert.match(
      box.ok(`estream ${command} --help`),
      /\nKeys:\n {2}-[ri], [^]*\nInput:\n[^]*\nOutput:\n/,
    );
});
