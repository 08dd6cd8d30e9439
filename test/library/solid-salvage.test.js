// What a salvage keeps, and what it says, when a solid group or a hidden name is damaged and there is no index.
import assert from "node:assert/strict";
import fs from "node:fs";
import { test } from "node:test";
import { inspect, pack, unpack } from "estream";
import { collector } from "../support/archives.js";
import { noise } from "../support/data.js";
import { keys } from "../support/keys.js";
import { sandbox } from "../support/sandbox.js";

const ENCRYPTED = { recipients: keys.a };

/** Packs `files`, and returns the archive and its first start block. */
async function packed(box, files, options) {
  box.write(Object.fromEntries(Object.entries(files).map(([name, text]) => [`in/${name}`, text])));
  const output = collector();
  await pack(Object.keys(files), output, { directory: box.path("in"), index: false, ...options });
  const archive = output.bytes();
  const blocks = [];
  await inspect(archive, (block) => void blocks.push(block));
  const at = blocks.findIndex(({ type }) => type === "stream");
  return { archive, start: blocks[at].offset, data: blocks[at + 1].offset };
}

function flipped(archive, offset, bit) {
  const copy = Buffer.from(archive);
  copy[offset] ^= 1 << bit;
  return copy;
}

/** Unpacks an archive that must fail. Returns the error, the warnings and the names that were written. */
async function failing(box, archive, options) {
  const [folder, warnings] = [box.path("out"), []];
  fs.rmSync(folder, { recursive: true, force: true });
  const onWarning = (text) => warnings.push(text);
  const error = await unpack(archive, folder, { keys: keys.a, onWarning, ...options }).then(
    () => assert.fail("the damage went unseen"),
    (error) => error,
  );
  const names = fs.existsSync(folder) ? fs.readdirSync(folder) : [];
  return { error, warnings: warnings.join("\n"), names };
}

for (const [kind, marker, options] of [
  ["an encrypted group", "estream/hidden-name", { solid: true, ...ENCRYPTED }],
  ["an unencrypted group", "estream/file", { solid: true, encrypt: false }],
  ["a hidden name", "estream/hidden-name", { hideNames: true, ...ENCRYPTED }],
]) {
  test(`a flipped bit in the marker of ${kind} makes no file of the stream's placeholder name`, async (t) => {
    const box = sandbox(t);
    for (const seal of [true, false]) {
      const { archive, start } = await packed(box, { a: "one", b: "two" }, { ...options, seal });
      const at = archive.indexOf(marker, start);
      // The two bytes before the marker's text, and the version after it, belong to the marker too.
      const first = at - (marker === "estream/file" ? 2 : 1);
      for (let offset = first; offset <= at + marker.length; offset++) {
        const damaged = flipped(archive, offset, (offset - first + 7) % 8);
        const { names, warnings } = await failing(box, damaged, { salvage: true });
        assert.deepEqual(names, options.solid ? [] : ["b"], `byte ${offset}`);
        assert.match(
          warnings,
          /lost all files in stream "(1|estream-group)", whose names are unknown/,
        );
        assert.doesNotMatch(warnings, /lost "/);
        assert.deepEqual((await failing(box, damaged)).names, []);
      }
    }
  });
}

test("the files of a damaged group are named if the key opens it, and its number never is", async (t) => {
  const box = sandbox(t);
  const { archive, data } = await packed(
    box,
    { a: "one", b: "two" },
    { solid: true, ...ENCRYPTED },
  );
  const damaged = flipped(archive, data + 10, 0);
  assert.match((await failing(box, damaged, { salvage: true })).warnings, /lost "a".*\n.*lost "b"/);
  const { warnings } = await failing(box, damaged, { salvage: true, keys: keys.b });
  assert.match(warnings, /lost all files in stream "1", whose names are unknown/);
});

test("-O is not suggested for a cut group, of which it prints nothing", async (t) => {
  const box = sandbox(t);
  const files = { a: noise(100_000), b: noise(100_000, 2) };
  const { archive } = await packed(box, files, { solid: true, ...ENCRYPTED });
  const cut = archive.subarray(0, 190_000);
  for (const salvage of [true, false]) {
    const { error } = await failing(box, cut, { salvage });
    assert.equal(error.code, "truncated");
    assert.doesNotMatch(error.hint ?? "", /-O/);
  }
  const output = collector();
  await assert.rejects(unpack(cut, output, { keys: keys.a }), { code: "truncated" });
  assert.equal(output.bytes().length, 0);
});
