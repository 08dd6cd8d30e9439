import assert from "node:assert/strict";
import fs from "node:fs";
import { test } from "node:test";
import { fingerprint } from "estream";
import { build, texts, tryRead } from "../support/archives.js";
import { noise } from "../support/data.js";
import { keys } from "../support/keys.js";
import { QUICK } from "../support/limits.js";
import { isRoot, sandbox, until } from "../support/sandbox.js";
import { snapshot } from "../support/snapshot.js";
import { vector } from "../support/vectors.js";

const short = (key) => fingerprint(key).slice(0, 16);
const A_TO_B = "-i ../a -r ../b.pub";
const forKey = (key, content) =>
  build(async (writer) => {
    await writer.addKey(key);
    await writer.addStream("x", content);
  });

test("any one of several recipients can unpack, until a rekey removes them", (t) => {
  const box = sandbox(t);
  box.ok("estream pack -r ../a.pub -r ../b.pub -o t", { input: "shared" });
  const openers = (archive) =>
    ["a", "b", "c"].filter(
      (key) => box.run(`estream unpack ${archive} -O -i ../${key}`).stdout === "shared",
    );
  box.ok(
    "estream rekey -q t -i ../b -r ../c.pub -o replaced && estream rekey -q -i ../b -r ../c.pub --add < t > added",
  );
  assert.deepEqual(["t", "replaced", "added"].map(openers), [["a", "b"], ["c"], ["a", "b", "c"]]);
});

test("plain keys, locked keys and error blocks each need their option", (t) => {
  const box = sandbox(t).write({ mixed: vector("mixed-keys"), failed: vector("error-inside") });
  box.says("estream rekey mixed -i ../a -r ../c.pub -o out", 4, /no key opens/);
  box.says(`estream rekey failed ${A_TO_B} -o out`, 5, /disk went away/);
  assert.deepEqual(box.ls(), ["failed", "mixed"]);
  box.says(
    "estream rekey mixed -i ../a -r ../c.pub -o out --skip-locked",
    0,
    /warning: .*--encrypt-all/,
  );
  box.ok("estream rekey -q --in-place out -i ../b -i ../c -r ../c.pub --encrypt-all");
  assert.doesNotMatch(box.ok("estream verify out -i ../c"), /in the clear/);
  box.ok(`estream rekey -q --in-place failed ${A_TO_B} --pass-errors`);
  box.says("estream verify failed -i ../b", 5, /disk went away/);
});

test("--in-place keeps mode, owner and a symlink, and --dry-run changes nothing", async (t) => {
  const box = sandbox(t).write({ "store/t": vector("rsa") });
  box.ok(`chmod 440 store/t && ln -s store/t link ${isRoot ? "&& chown 1234:5678 store/t" : ""}`);
  const before = fs.statSync(box.path("link"));
  assert.equal(
    box.ok(`estream rekey -q --in-place --dry-run link ${A_TO_B}`),
    `link: would rewrap 1 key, adding ${short(keys.b)}, dropping ${short(keys.a)}\n`,
  );
  assert.deepEqual(box.bytes("link"), vector("rsa"));
  box.ok(
    `estream rekey -q --in-place link ${A_TO_B} && test -L link && estream verify store/t -i ../b`,
  );
  const after = fs.statSync(box.path("link"));
  assert.deepEqual(
    [after.mode, after.uid, after.gid, box.ls("store")],
    [before.mode, before.uid, before.gid, ["t"]],
  );
  box.says(
    "ln store/t twin; estream rekey --in-place twin -i ../b -r ../a.pub",
    0,
    /other hard links/,
  );
});

test("--in-place goes on past failures, and replaces nothing that is damaged", (t) => {
  const damaged = ["bad-ciphertext", "swapped-fragments", "cut-between-streams", "minlz-bad-crc"];
  const box = sandbox(t).write(
    Object.fromEntries([...damaged, "rsa"].map((name) => [name, vector(name)])),
  );
  const { stderr } = box.says(
    `estream rekey --in-place ${damaged.join(" ")} missing rsa ${A_TO_B}`,
    3,
    /cut short/,
  );
  assert.match(stderr, /6 archives: 1 rekeyed, 0 unchanged, 5 failed\n$/);
  for (const name of damaged) assert.deepEqual(box.bytes(name), vector(name));
  box.ok("estream verify rsa -i ../b");
  assert.equal(box.ls().length, 5);
});

test("many archives rekey in one run, and a second run changes nothing", async (t) => {
  const count = QUICK ? 50 : 1000;
  const box = sandbox(t);
  for (let index = 0; index < count; index++)
    box.write({ [`store/${index}`]: await forKey(keys.a, `${index}`) });
  const line = `ulimit -n 40; find store -type f | estream rekey --in-place -T - ${A_TO_B}`;
  const summary = `${count.toLocaleString("en")} archives: ${count} rekeyed, 0 unchanged, 0 failed`;
  box.says(line, 0, new RegExp(summary));
  for (const name of box.ls("store"))
    assert.deepEqual(await texts(box.bytes(`store/${name}`), { keys: keys.b }), { x: name });
  const before = snapshot(box.path("store"));
  box.says(line, 0, new RegExp(`0 rekeyed, ${count} unchanged`));
  assert.deepEqual(snapshot(box.path("store")), before);
});

for (const option of ["", "--rotate"]) {
  test(`kill -9 during rekey --in-place ${option} leaves a whole archive, and a rerun finishes`, async (t) => {
    const content = noise(24 << 20);
    const original = await forKey(keys.a, content);
    const box = sandbox(t);
    const line = `estream rekey --in-place t ${A_TO_B} ${option}`;
    const sizeOf = (name) => fs.statSync(box.path(name), { throwIfNoEntry: false })?.size ?? -1;
    let leftovers = 0;
    const moments = [-1, 0, 1, 6 << 20, 12 << 20, 20 << 20, original.length, Infinity];
    for (const written of QUICK ? [1, original.length] : moments) {
      const { ino } = fs.statSync(box.write({ t: original }).path("t"));
      const child = box.start(line);
      const temporarySize = () =>
        Math.max(
          -1,
          ...box
            .ls()
            .filter((name) => name !== "t")
            .map(sizeOf),
        );
      await until(() => temporarySize() >= written || fs.statSync(box.path("t")).ino !== ino);
      child.kill("SIGKILL");
      await child.ended;
      leftovers += box.ls().length - 1;
      const { code, streams } = await tryRead(box.bytes("t"), { keys: [keys.a, keys.b] });
      assert.ok(code === "ok" && streams[0].content.equals(content));
      assert.equal(box.run(`${line} && estream verify t -i ../b`).status, 0);
      assert.deepEqual(box.ls(), ["t"]);
    }
    assert.ok(leftovers > 0, "no kill landed while the new archive was being written");
  });
}

test("wrong calls are refused before anything is read", (t) => {
  const box = sandbox(t).write({ one: vector("rsa"), two: vector("rsa") });
  box.says(`estream rekey one two ${A_TO_B}`, 2, /--in-place/);
  box.says(`estream rekey --in-place ${A_TO_B}`, 2, /not stdin/);
  box.says(`estream rekey --in-place one -o two ${A_TO_B}`, 2, /cannot be used with/);
  box.says("estream rekey one -i ../a", 2, /give -r/);
  box.says(`estream rekey one ${A_TO_B} --drop-signature`, 2, /only rotating/);
});

test("--skip-locked with a key that opens nothing says so", (t) => {
  const box = sandbox(t).write({ t: vector("rsa") });
  box.says("estream rekey --in-place t -i ../c -r ../b.pub --skip-locked", 0, /nothing changed/);
});

test("a pack that fails before a rekey reads as a failure, not as tampering", (t) => {
  const box = sandbox(t).write({ f: "content" });
  box.run("estream pack f --command 'z=false' -r ../a.pub > failed");
  box.says("estream rekey failed -i ../a -r ../b.pub > out", 5, /pack failed/);
  box.says("estream verify out", 5, /rekey failed: writer-error/);
});
