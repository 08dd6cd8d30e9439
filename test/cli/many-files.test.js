// Small files go in groups, and with this many a worker takes some of the groups.
import assert from "node:assert/strict";
import { test } from "node:test";
import { noise, prose } from "../support/data.js";
import { block, ID, plainStream, serialize } from "../support/forge.js";
import { QUICK } from "../support/limits.js";
import { sandbox, until } from "../support/sandbox.js";
import { snapshot } from "../support/snapshot.js";

const COUNT = QUICK ? 1000 : 8000;
const nameOf = (index) => `d/${index % 7}/${index}`;
const streams = Array.from({ length: COUNT }, (_, index) =>
  plainStream(nameOf(index), nameOf(index)),
).flat();

test("files of every size come back, compressed or not", (t) => {
  const box = sandbox(t);
  const sizeOf = (index) =>
    index % 100 === 0 ? 262_100 + index / 100 : index > COUNT * 0.975 ? 100_000 : index % 300;
  for (let index = 0; index < COUNT; index++)
    box.write({ [nameOf(index)]: (index % 9 ? noise : prose)(sizeOf(index), index) });
  for (const option of ["", "-z"]) {
    box.ok(
      `rm -rf out; estream pack d ${option} -r ../a.pub -o t && estream unpack t -i ../a -C out`,
    );
    assert.deepEqual(snapshot(box.path("out/d")), snapshot(box.path("d")));
  }
});

test("a late file that is the output, or unreadable, is still noticed", (t) => {
  const box = sandbox(t, { unprivileged: true });
  box.ok("estream unpack", { input: serialize([...streams, block(ID.eof)]) });
  box.says(
    "estream pack d --no-encrypt -o d/6/z && estream pack d --no-encrypt -o d/6/z",
    0,
    /it is the output/,
  );
  assert.doesNotMatch(box.ok("estream list d/6/z"), /z|tmp/);
  box.says("chmod 0 d/6/6; estream pack d --no-encrypt -o t", 1, /"d\/6\/6": permission denied/);
});

test("a late duplicate, or a late write that fails, leaves nothing", (t) => {
  const box = sandbox(t);
  const ending = (...last) => ({
    input: serialize([...streams, ...plainStream(...last), block(ID.eof)]),
  });
  box.says("estream unpack", 1, /two streams .* "d\/0\/7"/, ending("d/0/7", "again"));
  box.says(
    "ulimit -f 50; estream unpack",
    1,
    /"large": file too large/,
    ending("large", noise(100_000)),
  );
  assert.deepEqual(box.ls(), []);
});

test("--salvage keeps every whole file, and a signal none", async (t) => {
  const box = sandbox(t).write({ cut: serialize(streams) });
  box.says(
    "estream unpack cut --salvage -C out",
    3,
    new RegExp(`salvaged ${COUNT.toLocaleString("en")} streams`),
  );
  assert.equal(Number(box.ok("find out -type f | wc -l")), COUNT);

  const child = box.start("estream unpack -C other");
  let sent = false;
  child.stdin.write(box.bytes("cut"), () => (sent = true));
  await until(() => sent && box.ls().includes("other"));
  child.kill("SIGTERM");
  assert.equal((await child.ended).status, "SIGTERM");
  assert.deepEqual(box.ls(), ["cut", "out"]);
});
