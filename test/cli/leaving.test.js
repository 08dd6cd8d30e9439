// rekey --remove, info, and what a rekey says of who gains and loses.
import assert from "node:assert/strict";
import { test } from "node:test";
import { fingerprint } from "estream";
import { keys } from "../support/keys.js";
import { sandbox } from "../support/sandbox.js";
import { makeTeam, readersOf } from "../support/team.js";
import { vector } from "../support/vectors.js";

const [a, b, c] = [keys.a, keys.b, keys.c].map((key) => fingerprint(key).slice(0, 16));

function team(t) {
  const box = sandbox(t);
  makeTeam(box);
  return box;
}

test("a key is removed by its file, its text, or any name that info prints", (t) => {
  const box = team(t);
  const [, alice, bob] = box.json("estream info --json team/all.estream")[0].recipients;
  assert.equal(alice.name, box.read("alice.pub").trim());
  const forms = [
    [alice, "alice.id"],
    [alice, alice.name],
    [alice, alice.fingerprint],
    [bob, b.toUpperCase()],
    [bob, bob.name],
  ];
  for (const [who, form] of forms) {
    const [{ dropped, added }] = box.json(
      `estream rekey team/all.estream -i ../a --remove ${form} -o out --json`,
      { env: { ESTREAM_RECIPIENT: box.read("../c.pub") } },
    );
    assert.deepEqual({ dropped, added }, { dropped: [who.fingerprint], added: [] });
    box.ok(`estream info -q out --not-for ${form}`);
    box.says(`estream info team/all.estream --not-for ${form}`, 3, /all.estream lists /);
  }
  box.says(
    "estream rekey -q team/carol.estream --in-place --remove alice.pub",
    0,
    /no archive lists/,
  );
});

test("a passphrase stays when a key is removed, and can be removed itself", (t) => {
  const box = sandbox(t, { cheapScrypt: true }).write({ f: "text", pass: "secret" });
  box.ok("estream pack f -r ../a.pub -r ../b.pub -p --passphrase-file pass -o t");
  box.ok("estream rekey -q --in-place t -i ../a --remove ../b.pub");
  assert.equal(box.ok("estream unpack t -O --passphrase-file pass"), "text");
  box.says("estream info t --not-for ../b.pub", 0, /nothing shows who holds the passphrase/);
  box.write({ next: "another" });
  const change =
    "estream rekey --in-place t -i ../a --remove passphrase --new-passphrase-file next --json";
  assert.deepEqual(
    box.json(`${change}; ${change}`).map(({ outcome }) => outcome),
    ["rewrapped", "unchanged"],
  );
  assert.equal(box.ok("estream unpack t -O --passphrase-file next"), "text");
  box.ok("estream rekey -q --in-place t -i ../a --remove passphrase");
  box.says("estream unpack t -O --passphrase-file pass", 4, /no key opens/);
});

test("a locked key that lists her fails even under --skip-locked, and so does her last place", (t) => {
  const box = team(t);
  const before = box.bytes("team/2026/split.estream");
  const line = "estream rekey --in-place team/2026/split.estream --remove ../c.pub";
  box.says(`${line} -i ../a --skip-locked`, 4, /--skip-locked does not pass over it/);
  box.says(`${line} -i ../c`, 2, /no recipient left/);
  assert.deepEqual(box.bytes("team/2026/split.estream"), before);
});

test("a store counts what it passes over, and the proof reads that too", (t) => {
  const box = team(t).write({ "team/README": "not an archive" });
  const passed = /passed over 3 files in "team", such as "README"; --match GLOB/;
  for (const command of ["info", "verify"]) box.says(`estream ${command} team`, 0, passed);
  box.says("estream rekey -q --in-place team -i ../a --remove alice.pub", 0, passed);
  box.says(
    "estream info team --not-for alice.pub",
    3,
    /db.enc lists[^]*old.estream.bak lists[^]*2 still/,
  );
  assert.equal(box.json("estream verify --json team --match '*.{enc,bak}'").length, 2);
  box.ok(": >team/cut.enc");
  for (const glob of ["*.enc", "cut*"]) box.says(`estream verify team --match '${glob}'`, 3, /cut/);
  box.ok("estream verify -q . --match team/");
  box.ok("rm team/cut.enc");
  box.ok("estream rekey -q --in-place team/db.enc team/old.estream.bak -i ../a --remove alice.pub");
  box.ok("ln -s all.estream team/latest");
  box.says(
    "estream info -q team --not-for alice.pub",
    0,
    /^estream: warning: passed over 1 file.*README.*none starts like an archive\n$/,
  );

  box.write({ "team/cut.estream": box.bytes("team/all.estream").subarray(0, 900) });
  box.says("estream info team --not-for alice.pub", 3, /6 read, 1 failed/);
  box.ok("mv team/cut.estream .; ln -s ../cut.estream team/link");
  box.says("estream info team --not-for alice.pub", 1, /left out "team\/link"/);
});

test("a rekey names whom it adds, and warns when it widens access or leaves a key locked", async (t) => {
  const box = team(t);
  const line = "estream rekey team/2026/split.estream -o out";
  box.says(
    `${line} -i ../a -i ../c -r ../a.pub`,
    0,
    new RegExp(`${a} .*gains access in 1[^]*widens the access of ${a}.*--remove`),
  );
  box.says(`${line} -q -i ../a -r ../a.pub --skip-locked`, 0, /left 1 data key locked/);

  box.ok("estream pack -C in . -r ../a.pub -r ../c.pub --recipient-for hr=../c.pub -o t");
  const half = "estream rekey t -i ../a -r ../a.pub --skip-locked -o out";
  assert.doesNotMatch(
    box.says(half, 0, new RegExp(`${c} loses a data key, but still opens another`)).stderr,
    /dropped/,
  );
  assert.deepEqual(box.json(`${half} --json`)[0].dropped, []);
  assert.deepEqual(await readersOf(box.bytes("out")), { "hr/pay": ["carol"], notes: ["admin"] });
});

test("a dry run meets a folder that cannot be written", (t) => {
  const box = sandbox(t, { unprivileged: true });
  box.ok("mkdir s; echo x | estream pack -r ../a.pub -o s/t; chmod 555 s");
  for (const flag of ["", "--dry-run"])
    box.says(
      `estream rekey --in-place s/t -i ../a -r ../b.pub ${flag}`,
      1,
      /cannot write "s\/t": permission denied/,
    );
});

test("info gives one screen, the same from the index, a scan and a pipe", (t) => {
  const box = sandbox(t).write({
    "d/big": Buffer.alloc(2 << 20),
    "d/hr/pay": "pay",
    "d/open": "open",
  });
  const pack =
    "estream pack d -r ../a.pub --recipient-for hr=../b.pub --clear open --meta build=7 --sign ../c";
  box.ok(`${pack} -o t; ${pack} --no-index -o scanned`);
  const [byIndex, piped, scanned] = box.json(
    "estream info --json t; estream info --json < t; estream info --json scanned",
  );
  assert.deepEqual({ ...piped, archive: "t" }, byIndex);
  assert.deepEqual({ ...scanned, archive: "t", size: byIndex.size, indexed: true }, byIndex);
  const { size, streams, contentSize, recipients, readableByAll, labels, signer, goReads } =
    byIndex;
  assert.deepEqual(
    [
      size,
      streams,
      contentSize,
      recipients.map((one) => one.streams),
      readableByAll,
      labels,
      signer.fingerprint,
      goReads,
    ],
    [
      box.bytes("t").length,
      5,
      (2 << 20) + 7,
      [2, 2],
      { streams: 1, storedSize: 4 },
      { build: ["7"] },
      fingerprint(keys.c),
      true,
    ],
  );
  const screen = box.ok("estream info t");
  assert.match(screen, new RegExp(`recipients +${a} +rsa +SHA256:\\S{43}\n +opens 2 of 5 streams`));
  assert.ok(screen.split("\n").length < 24);
});

test("info says what Go cannot read, and what a writer recorded", (t) => {
  const box = team(t).write({ failed: vector("error-between") });
  const inGo = (flags) => box.json(`estream pack in ${flags} | estream info --json`)[0].goReads;
  const flags = [
    "-r ../a.pub -z",
    "-r ../a.pub --zstd",
    "-r ../a.pub --zstd --hide-names",
    "-r alice.pub",
    "--plain-key",
  ];
  assert.deepEqual(flags.map(inGo), [true, false, null, false, true]);
  assert.match(box.ok("estream info failed"), /error +"no files matched the pattern"/);
});

test("a mistyped line of a recipients file is named, even under -q", (t) => {
  const box = team(t);
  const age = box.read("alice.pub").trim();
  const ssh = "AAAAC3NzaC1lZDI1NTE5AAAAIOMqqnkVzrm0SdG6UOoqKLsabgH5C9okWi0dh2l9GKJl bob@host";
  for (const slip of [
    `A${age.slice(1)}`,
    age.toUpperCase(),
    age.slice(1),
    age.slice(0, 15),
    ssh,
    `sh-ed25519 ${ssh}`,
  ]) {
    for (const good of [`${age}\n`, box.read("../a.pub")]) {
      box.write({ list: `# ${slip}\n${slip}\n${good}` });
      const { stderr } = box.says(
        "estream pack -q in -r list -o t",
        0,
        /"list": left out line 2, which looks like a mistyped key\n$/,
      );
      assert.equal(stderr.split("\n").length, 2);
    }
  }
});

test("a key variable that is set but empty warns, even under -q", (t) => {
  const box = sandbox(t, { cheapScrypt: true });
  box.ok("echo x | ESTREAM_PASSPHRASE=p estream pack -p -o t");
  for (const name of ["ESTREAM_IDENTITY", "ESTREAM_PASSPHRASE"])
    box.says(`${name}= estream verify -q t`, 0, new RegExp(`warning: ${name} is set but empty`));
  box.says("ESTREAM_RECIPIENT= estream pack -q t -o u", 2, /ESTREAM_RECIPIENT is set but empty/);
});

test("a valid key over several lines is not taken for mistyped ones", (t) => {
  const box = sandbox(t).write({ f: "x", noted: `sha256: ${fingerprint(keys.a)}\n` });
  box.ok(
    "base64 < ../a.pub > wrapped; cat ../a.pub >> noted; estream pack f -r wrapped -r noted -o t",
  );
});

test("--remove --rotate leaves other archives and passphrases alone, and says who gains", (t) => {
  const box = sandbox(t, { cheapScrypt: true }).write({ f: "x", one: "one", two: "two" });
  box.ok("mkdir s; estream pack f -r ../a.pub --sign ../c -o signed");
  box.says(
    "estream rekey signed -i ../a --remove ../b.pub --rotate -o copy; cmp signed copy",
    0,
    /no archive lists/,
  );

  box.ok("estream pack f -r ../a.pub -r ../b.pub -p --passphrase-file two -o t");
  const rotate = "estream rekey --in-place -i ../a --remove ../b.pub --rotate";
  box.says(
    `${rotate} t --new-passphrase-file one`,
    2,
    /--rotate cannot keep[^]*also take the removed key's place/,
  );
  box.ok(`${rotate} -q t --passphrase-file two; estream verify -q t --passphrase-file two`);

  box.ok(
    "estream pack f -r ../a.pub -r ../b.pub -o s/1.estream; estream pack f -r ../a.pub -r ../b.pub -r ../c.pub -o s/2.estream",
  );
  box.says(`${rotate} -q s -r ../c.pub`, 0, new RegExp(`widens the access of ${c}`));
});
