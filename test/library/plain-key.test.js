// What can be proved of an archive that has a plain key beside a wrapped one.
import assert from "node:assert/strict";
import { test } from "node:test";
import { Reader, unpack, verify } from "estream";
import { build, texts } from "../support/archives.js";
import { noise } from "../support/data.js";
import { ID, parse, serialize } from "../support/forge.js";
import { keys } from "../support/keys.js";
import { sandbox } from "../support/sandbox.js";
import { sio } from "../support/sio.js";

const mixed = (options, more) =>
  build(
    async (writer) => {
      await writer.addKey(keys.a);
      await writer.addStream("secret", "for a");
      await writer.addStream("clear", "for all", { encrypt: false });
      await more?.(writer);
      await writer.addPlainKey();
      await writer.addStream("open", "pay 10");
    },
    { checksum: "none", ...options },
  );

/** Uses nothing but what the archive holds. */
function rewritten(archive) {
  const blocks = parse(archive);
  const [secret] = blocks.find(({ id }) => id === ID.plainKey).fields;
  const start = blocks.findLastIndex(({ id }) => id === ID.encrypted);
  blocks[start + 1].fields = [sio(secret, Buffer.from(blocks[start].fields.at(-1)), "pay 99")];
  return serialize(blocks);
}

test("verify names the streams that anyone could have rewritten", async (t) => {
  const forged = rewritten(await mixed());
  assert.match(JSON.stringify(await texts(forged, { keys: keys.a })), /pay 99/);
  const result = await verify(forged, { keys: keys.a });
  const { authenticated, partlyAuthenticated, unprotected, unprotectedNames } = result;
  assert.deepEqual(
    [authenticated, partlyAuthenticated, unprotected, unprotectedNames],
    [false, true, 1, ["open"]],
  );
  assert.deepEqual((await verify(forged)).unprotectedNames, ["clear", "open"]);
  const box = sandbox(t).write({ forged });
  const text = box.ok("estream verify forged -i ../a");
  assert.match(text, /1 stream decrypted and authenticated[^]*not protected.*: "open"/);
  assert.doesNotMatch(text, /content are as packed/);
  assert.match(box.run("estream verify forged ./forged -i ../a").stdout, /1 not protected/);
});

test("the Reader marks those streams, and its proof leaves them out", async () => {
  const reader = new Reader(await mixed(), { keys: keys.a });
  const marks = [];
  for await (const { plainKey } of reader) marks.push(plainKey);
  assert.deepEqual(marks, [false, false, true]);
  assert.deepEqual([reader.proof.authenticated, reader.proof.partlyAuthenticated], [false, true]);
});

test("a signature protects them", async () => {
  const signed = await mixed({ sign: keys.b });
  const { authenticated, unprotected } = await verify(signed, { keys: keys.a });
  assert.deepEqual([authenticated, unprotected], [true, 0]);
  await assert.rejects(verify(rewritten(signed), { keys: keys.a }), { code: "not-authentic" });
});

test("a salvage by the index does not vouch for their content", async (t) => {
  const addLarge = (writer) => writer.addStream("large", noise(2 << 20));
  const damaged = await mixed({ index: true }, addLarge);
  damaged[1 << 20] ^= 1;
  const box = sandbox(t).write({ damaged });
  const warnings = [];
  const options = { keys: keys.a, salvage: true, onWarning: (text) => warnings.push(text) };
  await assert.rejects(unpack(box.path("damaged"), box.path("out"), options));
  assert.match(warnings.at(-1), /names the seal vouches for, but not the content under a plain/);
});
