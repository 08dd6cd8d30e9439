import assert from "node:assert/strict";
import { createReadStream } from "node:fs";
import { Readable } from "node:stream";
import { test } from "node:test";
import { fingerprint, inspect, Reader } from "estream";
import { build, texts, tryRead } from "../support/archives.js";
import { flipBit, noise } from "../support/data.js";
import { keys } from "../support/keys.js";
import { unwrap } from "../support/sio.js";
import { vector } from "../support/vectors.js";

const mixed = vector("mixed-keys");
const lockedNames = async (options) =>
  (await tryRead(mixed, options)).streams.filter(({ locked }) => locked).map(({ name }) => name);

async function namesIn(reader, visit = () => {}) {
  const names = [];
  for await (const entry of reader) {
    names.push(entry.name);
    await visit(entry);
  }
  return names;
}

test("streams for other keys are handed back locked, or skipped", async () => {
  assert.deepEqual(await lockedNames(), ["1-a", "2-b", "5-a"]);
  assert.deepEqual(await lockedNames({ keys: keys.a }), ["2-b"]);
  const skipping = new Reader(mixed, { keys: keys.b, skipLocked: true });
  assert.deepEqual(await namesIn(skipping), ["0-plain", "2-b", "3-plain", "4-open"]);
});

test("reading a locked stream fails, and the loop can go on", async () => {
  const expected = { code: "no-key", message: new RegExp(fingerprint(keys.b).slice(0, 16)) };
  const visit = (entry) => entry.locked && assert.rejects(entry.bytes(), expected);
  assert.equal((await namesIn(new Reader(mixed, { keys: keys.a }), visit)).length, 6);
});

test("a provider is asked for each recipient", async () => {
  const provider = async (recipient) => {
    assert.equal(fingerprint(recipient.publicKey), recipient.fingerprint);
    return recipient.fingerprint === fingerprint(keys.b) ? keys.b : undefined;
  };
  assert.deepEqual(await lockedNames({ keys: provider }), ["1-a", "5-a"]);
  assert.deepEqual(await lockedNames({ keys: () => keys.c }), ["1-a", "2-b", "5-a"]);
  const failing = await tryRead(mixed, { keys: () => Promise.reject(new Error("vault is down")) });
  assert.match(failing.error.message, /vault is down/);
});

test("unwrap keeps the private key elsewhere", async () => {
  const inVault = (wrapped, recipient) =>
    recipient.fingerprint === fingerprint(keys.a)
      ? unwrap({ fields: [wrapped] }, keys.a)
      : undefined;
  assert.deepEqual(await lockedNames({ unwrap: inVault }), ["2-b"]);
  assert.equal((await tryRead(mixed, { unwrap: () => Buffer.alloc(31) })).code, "bad-key");
  assert.equal((await tryRead(mixed, { unwrap: () => Buffer.alloc(32) })).code, "not-authentic");
});

const twoStreams = await build(async (writer) => {
  await writer.addKey(keys.a);
  await writer.addStream("long", noise(6 << 20));
  await writer.addStream("short", "the end");
});
const firstChunkOnly = (entry) => entry[Symbol.asyncIterator]().next();

test("unread and half-read streams are skipped, and still checked", async () => {
  for (const visit of [undefined, firstChunkOnly]) {
    assert.deepEqual(await namesIn(new Reader(twoStreams, { keys: keys.a }), visit), [
      "long",
      "short",
    ]);
    const damaged = new Reader(flipBit(twoStreams, 6_000_000), { keys: keys.a });
    await assert.rejects(namesIn(damaged, visit), { code: "checksum" });
  }
});

test("nothing of a fragment that fails is released", async () => {
  const chunks = [];
  const reading = namesIn(
    new Reader(flipBit(twoStreams, 2_500_000), { keys: keys.a }),
    async (entry) => {
      for await (const chunk of entry) chunks.push(chunk);
    },
  );
  await assert.rejects(reading, { code: "not-authentic" });
  assert.ok(Buffer.concat(chunks).equals(noise(152 * 16384)));
});

test("swallowing a stream's error does not lead to a clean end", async () => {
  const reader = new Reader(vector("bad-ciphertext"), { keys: keys.a });
  await assert.rejects(
    namesIn(reader, (entry) => entry.bytes().catch(() => {})),
    { code: "not-authentic" },
  );
  assert.equal(reader.proof, undefined);
});

test("misuse is an error", async () => {
  const reader = new Reader(vector("plain"));
  const entries = [];
  await namesIn(reader, (entry) => entries.push(entry));
  await assert.rejects(entries[0].bytes(), { code: "usage" });
  await assert.rejects(namesIn(reader), { code: "usage" });
  assert.throws(() => new Reader("archive.estream"), { code: "usage" });
  assert.throws(() => new Reader(mixed, { signer: [] }), { code: "usage" });
  await assert.rejects(texts([1, 2]), { code: "usage" });
});

test("a failing input is an io error with its cause", async () => {
  const input = createReadStream("no such file");
  const reader = new Reader(input);
  await new Promise((resolve) => input.on("close", resolve));
  await assert.rejects(
    namesIn(reader),
    (error) => error.code === "io" && error.cause.code === "ENOENT",
  );
});

test("leaving the loop lets go of the input", async () => {
  const input = Readable.from([mixed]);
  for await (const entry of new Reader(input)) if (entry) break;
  assert.ok(input.destroyed);
});

test("inspect goes on past a bad checksum, and shows no data key", async () => {
  const [blocks, faults] = [[], []];
  const options = { onFault: (fault) => faults.push(fault.code) };
  await assert.rejects(
    inspect(vector("bad-checksum"), (block) => blocks.push(block), options),
    { code: "checksum" },
  );
  assert.deepEqual(faults, ["checksum"]);
  assert.equal(blocks.at(-1).type, "eof");
  await inspect(vector("plain-key"), (block) => blocks.push(block));
  assert.deepEqual(blocks.find(({ type }) => type === "plain-key").fields, {});
});
