// strace plays file systems that lack a call, and unshare gives a test its own mounts.
import assert from "node:assert/strict";
import fs from "node:fs";
import { test } from "node:test";
import { noise } from "../support/data.js";
import { block, ID, NONE, serialize } from "../support/forge.js";
import { isRoot, ROOT, sandbox } from "../support/sandbox.js";
import { snapshot } from "../support/snapshot.js";

const failing = (calls, error, when = "") =>
  `UV_USE_IO_URING=0 strace -f -o /dev/null --seccomp-bpf -e trace=${calls} -e inject=${calls}:error=${error}${when}`;
const [CHMOD, UTIME, SYNC] = ["fchmod,fchmodat,?chmod", "utimensat", "fsync,fdatasync,syncfs"];
const ONE_WARNING = /^estream: warning: the data is kept.*\n$/;
const withMounts = (script) => `unshare ${isRoot ? "-m" : "-rm"} bash -ec '${script}'`;

function packed(t, count = 40) {
  const box = sandbox(t).write({ "d/big": noise(2 << 20) });
  for (let index = 0; index < count; index++) box.write({ [`d/sub/${index}`]: `${index}` });
  box.ok("ln -s big d/link; chmod 600 d/sub/9; estream pack d -r ../a.pub -o t");
  return box;
}

const LACKING = [
  [CHMOD, "EPERM"],
  [CHMOD, "EOPNOTSUPP"],
  [UTIME, "ENOSYS"],
  [SYNC, "EINVAL"],
  [`${CHMOD},${UTIME},${SYNC}`, "EOPNOTSUPP"],
];
for (const [calls, error] of LACKING) {
  test(`${error} from ${calls} costs one warning`, (t) => {
    const box = packed(t, calls.includes("utimensat,") ? 3000 : 40);
    const estream = `${failing(calls, error)} estream`;
    box.says(`${estream} unpack t -i ../a -C out`, 0, ONE_WARNING);
    box.ok("diff -r d out/d");
    assert.equal(fs.statSync(box.path("out/d/sub/9")).mode & 0o777, 0o600);
    if (calls === UTIME) return;
    box.says(`${estream} keygen --bits 2048 -o key`, 0, ONE_WARNING);
    box.says(`${estream} pack d -r key.pub -o new`, 0, ONE_WARNING);
    box.says(`${estream} rekey -q --in-place new -i key -r ../b.pub`, 0, ONE_WARNING);
    box.ok("estream verify new -i ../b");
  });
}

test("a real failure to flush or write leaves everything as it was", (t) => {
  const box = packed(t);
  const before = [box.ls(), box.bytes("t"), snapshot(box.path("d"))];
  const lines = [
    "pack d -r ../a.pub -o t",
    "rekey --in-place t -i ../a -r ../b.pub",
    "keygen --bits 2048 -o key",
    "unpack t -i ../a --force",
  ];
  for (const line of lines) box.says(`${failing(SYNC, "EIO")} estream ${line}`, 1, /i\/o error/);
  box.says(`${failing("syncfs", "EIO")} estream ${lines[3]}`, 1, /cannot flush/);
  box.says(
    `${failing("?rename,renameat,renameat2", "EIO", ":when=20")} estream ${lines[3]}`,
    1,
    /i\/o error/,
  );
  assert.deepEqual([box.ls(), box.bytes("t"), snapshot(box.path("d"))], before);
});

test("a private key that cannot be made private gets a warning of its own", (t) => {
  const box = sandbox(t);
  // This shows every file as open to all, as a FAT or SMB mount does.
  const bindfs = 'mkdir real fat; bindfs -p a+rw --chmod-ignore real fat; trap "umount fat" EXIT';
  box.says(
    withMounts(`${bindfs}; estream keygen --type ed25519 -o fat/key`),
    0,
    /other users may be able to read the private key/,
  );
  assert.deepEqual(box.ls("real"), ["key", "key.pub"]);
});

test("where symlinks are refused, --keep-going restores the rest", (t) => {
  const box = packed(t);
  const line = `${failing("?symlink,symlinkat", "EPERM")} estream unpack t -i ../a -C out`;
  box.says(line, 1, /"d\/link".*\n.*--keep-going/);
  assert.ok(!box.ls().includes("out"));
  box.says(`${line} --keep-going`, 6, /warning: cannot create "d\/link".*left out/);
  box.ok("rm d/link; diff -r d out/d");
});

test("a volume below the destination gets its files, all or nothing", (t) => {
  const box = packed(t);
  const mount = "mkdir -p out/d/sub; mount -t tmpfs none out/d/sub";
  const unpack = "estream unpack -i ../a -C out";
  assert.equal(
    box.ok(withMounts(`${mount}; head -c -9 t | ${unpack} 2> log || find out`)),
    "out\nout/d\nout/d/sub\n",
  );
  box.ok(withMounts(`${mount}; ${unpack} t; ${unpack} t --force; diff -r d out/d`));
});

test("new files get their folder's group and default ACL", { skip: !isRoot }, (t) => {
  const box = packed(t);
  box.ok("mkdir -p out/d; chgrp 4321 out/d; chmod g+s out/d; setfacl -d -m u:1234:rx out/d");
  for (const options of ["", "--force"]) {
    box.ok(`estream unpack t -i ../a -C out ${options}`);
    assert.equal(
      box.ok("stat -c '%a %g' out/d{,/big,/sub,/sub/30}"),
      "2755 4321\n644 4321\n2755 4321\n644 4321\n",
    );
    assert.match(box.ok("getfacl out/d/sub/30"), /user:1234:r-x/);
  }
});

test("an output that is a mount point is explained", (t) => {
  const box = packed(t);
  for (const line of [
    "pack d -r ../a.pub -o bound",
    "rekey --in-place bound -i ../a -r ../b.pub",
  ]) {
    const script = `touch bound; mount --bind t bound; estream ${line}`;
    box.says(withMounts(script), 1, /mount point.*\n.*mount its folder/);
  }
});

test("padded key blocks are not kept", (t) => {
  const key = serialize([block(ID.plainKey, Buffer.alloc(32), Buffer.alloc(15 << 20))]).subarray(2);
  const box = sandbox(t).write({
    key,
    head: serialize([block(ID.ours, "estream/seal-open", 1, NONE)]),
  });
  box.run("cat head $(yes key | head -n 40) | /usr/bin/time -q -f %M -o peak estream list");
  assert.ok(Number(box.read("peak")) < 300_000);
});

test("one small file costs little reading, however large the others are", (t) => {
  const box = sandbox(t).write({ "d/notice": "clear", "d/small": "small" });
  box.ok("truncate -s 300M d/big; estream pack d -r ../a.pub --clear notice -o t");
  for (const name of ["notice", "small"]) {
    const line = `strace -f -P t -e trace=read,pread64 -o log estream unpack t d/${name} -i ../a -O 2> said`;
    assert.equal(box.ok(line), box.read(`d/${name}`));
    const sizes = box
      .read("log")
      .match(/(?<== )\d+$/gm)
      .map(Number);
    assert.ok(sizes.reduce((sum, size) => sum + size) < 3e6);
  }
});

test("a file is written from its start to its end, as object stores under FUSE require", (t) => {
  const box = sandbox(t);
  box.ok("head -c 200M /dev/zero > big");
  for (const line of ["pack big -r ../a.pub -o t", "unpack t -i ../a -C out"]) {
    box.ok(`strace -fz -s 0 -o log -e trace=pwrite64,pwritev estream ${line}`);
    let end = 0;
    for (const [, position, length] of box.read("log").matchAll(/, (\d+)\) += (\d+)/g)) {
      assert.equal(Number(position), end);
      end += Number(length);
    }
    assert.ok(end >= 200 << 20);
  }
});

test("a file that fails as it is closed is named, and is not taken for a second one", (t) => {
  const box = packed(t).write({
    "nfs.cjs": `
      const fs = require("node:fs");
      const { closeSync } = fs;
      fs.closeSync = (fd) => {
        const path = fs.readlinkSync("/proc/self/fd/" + fd);
        closeSync(fd);
        if (path.endsWith("/sub/7")) throw new Error("over quota");
      };`,
  });
  // The native kernel closes small files by itself, where this stand-in would not see them.
  const line = "ESTREAM_NATIVE=0 node -r ./nfs.cjs ../bin/estream unpack t -i ../a -C out";
  box.says(line, 1, /cannot write to "d\/sub\/7": over quota/);
  assert.ok(!box.ls().includes("out"));
});

test("on macOS, many files are written through and share a few flushes of the drive", (t) => {
  const box = packed(t, 200).write({
    "mac.cjs": `
      // The checksum package would look for a Mac's binary.
      require(${JSON.stringify(`${ROOT}/node_modules/xxhash-addon`)});
      Object.defineProperty(process, "platform", { value: "darwin" });
      require("node:os").availableParallelism = () => 1;`,
  });
  const traced =
    "UV_USE_IO_URING=0 strace -f -y -o log -e trace=openat,fsync,?rename,renameat,renameat2";
  box.ok(`${traced} node -r ./mac.cjs ../bin/estream unpack t -i ../a -C out; diff -r d out/d`);
  const calls = box.read("log").split("\n");
  const created = calls.filter((call) => call.includes("O_EXCL"));
  const flushes = calls.filter((call) => call.includes("fsync("));
  assert.equal(created.length, 201);
  assert.equal(created.filter((call) => !call.includes("O_SYNC")).length, 16);
  // The first 16 files, the volume, and the folder that they move into.
  assert.equal(flushes.length, 18);
  const order = [created.at(-1), flushes[16], calls.find((call) => / rename/.test(call))];
  assert.deepEqual(
    calls.filter((call) => order.includes(call)),
    order,
  );
});
