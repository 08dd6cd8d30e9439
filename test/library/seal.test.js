import assert from "node:assert/strict";
import { createPublicKey, sign, verify } from "node:crypto";
import { test } from "node:test";
import { fingerprint } from "estream";
import { build, rekeyed, texts, tryRead } from "../support/archives.js";
import { flipBit } from "../support/data.js";
import { isKey, isOurs, isStart, NONE, parse, recompute, span } from "../support/forge.js";
import { keys, newSigningKey } from "../support/keys.js";
import { sio, unwrap } from "../support/sio.js";
import { sampled, sampledRange } from "../support/sweep.js";
import { sealedSample, TAMPERINGS } from "../support/tamperings.js";

const asRecipient = { keys: keys.a };
const sealed = await sealedSample();
const dataKeyOf = (blocks) => unwrap(blocks.find(isKey), keys.a);
const signedMessage = (transcript) =>
  Buffer.concat([Buffer.from("estream/v1/signature\0"), transcript]);

test("the seal is what docs/format.md says", async () => {
  const signer = newSigningKey();
  const signed = await sealedSample({ sign: signer });
  for (const archive of [sealed, signed]) {
    const blocks = parse(archive);
    blocks.find(isOurs("seal-close")).fields.splice(2, 3, NONE, NONE, NONE);
    assert.deepEqual(recompute(blocks, { 0: dataKeyOf(blocks) }), archive);
  }
  const [, , , transcript, , signature] = parse(signed).find(isOurs("seal-close")).fields;
  assert.ok(verify(null, signedMessage(transcript), signer, signature));
});

test("no single flipped bit changes what is read", async () => {
  const essence = ({ streams }) =>
    streams.map(({ nameBytes, extra, content }) => [nameBytes, extra, content]);
  const original = essence(await tryRead(sealed, asRecipient));
  const voucherAt = sealed.indexOf(parse(sealed).find(isKey).fields[2]) - 2;
  const voucherField = Array.from({ length: 34 }, (_, index) => voucherAt + index);
  const expected = [1, ...voucherField];
  const places = new Set([...expected, ...sampledRange(0, sealed.length)]);
  const harmless = new Set();
  for (const at of [...places].sort((one, other) => one - other)) {
    const bits = [0, 1, 2, 3, 4, 5, 6, 7];
    for (const bit of expected.includes(at) ? bits : sampled(bits, at)) {
      const result = await tryRead(flipBit(sealed, at, bit), asRecipient);
      if (result.code !== "ok" || result.streams.some(({ locked }) => locked)) continue;
      assert.deepEqual(essence(result), original, `bit ${bit} of byte ${at}`);
      harmless.add(at);
    }
  }
  assert.deepEqual([...harmless], expected, "only the minor version and a voucher");
});

for (const [name, tamper] of Object.entries(TAMPERINGS)) {
  test(`${name}: not authentic for a reader, a rewrap or a rotation`, async () => {
    const forged = tamper(parse(sealed));
    assert.equal((await tryRead(forged, asRecipient)).code, "not-authentic");
    for (const rotate of [false, true]) {
      await assert.rejects(rekeyed(forged, { ...asRecipient, to: keys.b, rotate }), {
        code: "not-authentic",
      });
    }
  });
}

test("the proof tells a seal that a key vouches for from one that anyone could have made", async () => {
  const proof = async (archive, options) => (await tryRead(archive, options)).proof;
  const unproved = { sealed: true, authenticated: false, signer: undefined };
  assert.deepEqual(await proof(sealed, asRecipient), { ...unproved, authenticated: true });
  assert.deepEqual(await proof(TAMPERINGS["a rename"](parse(sealed))), unproved);
  assert.deepEqual(
    await proof(await build((writer) => writer.addPlainKey()), asRecipient),
    unproved,
  );
  assert.deepEqual(await proof(await sealedSample({ seal: false }), asRecipient), {
    ...unproved,
    sealed: false,
  });
});

for (const [type, signer] of Object.entries({ Ed25519: newSigningKey(), RSA: keys.c })) {
  test(`an ${type} signature holds even against someone with the data key`, async () => {
    const signed = await sealedSample({ sign: signer });
    const required = { signer: createPublicKey(signer) };
    assert.equal((await tryRead(signed, required)).proof.signer, fingerprint(signer));

    const blocks = parse(signed);
    const [start] = span(blocks, "secret");
    const secret = dataKeyOf(blocks);
    blocks[start + 1].fields[0] = sio(secret, blocks[start].fields[3], "pay 900");
    const unsigned = [
      sealed,
      await sealedSample({ seal: false }),
      await build(() => {}, { seal: false }),
    ];
    const refused = [
      ...unsigned,
      await sealedSample({ sign: newSigningKey() }),
      recompute(blocks, { 0: secret }),
    ];
    for (const archive of refused) {
      for (const access of [{}, asRecipient]) {
        assert.equal((await tryRead(archive, { ...access, ...required })).code, "not-authentic");
      }
    }
  });
}

test("a stranger cannot put their own signature on someone's archive", async () => {
  const blocks = parse(await sealedSample({ sign: newSigningKey() }));
  const stranger = newSigningKey();
  blocks[0].fields[2] = createPublicKey(stranger).export({ type: "spki", format: "der" });
  recompute(blocks);
  const { fields } = blocks.find(isOurs("seal-close"));
  fields[5] = sign(null, signedMessage(fields[3]), stranger);
  assert.equal(
    (await tryRead(recompute(blocks), { ...asRecipient, signer: stranger })).code,
    "not-authentic",
  );
});

test("hidden names show only with the key, and cannot be swapped even without a seal", async () => {
  const fill = async (writer) => {
    await writer.addKey(keys.a);
    await writer.addStream("payroll", "1", { extra: Buffer.from("confidential") });
    await writer.addStream("a much longer name", "2");
  };
  const archive = await build(fill, { hideNames: true, seal: false });
  assert.doesNotMatch(archive.toString("latin1"), /payroll|confidential|longer/);
  assert.deepEqual(Object.keys(await texts(archive)), ["1", "2"]);
  assert.deepEqual(await texts(archive, asRecipient), { payroll: "1", "a much longer name": "2" });

  const blocks = parse(archive);
  const [one, two] = blocks.filter(isStart).map(({ fields }) => fields);
  assert.equal(one[1].length, two[1].length);
  [one[0], one[1], two[0], two[1]] = [two[0], two[1], one[0], one[1]];
  assert.equal((await tryRead(recompute(blocks), asRecipient)).code, "not-authentic");
});
