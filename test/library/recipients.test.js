// Every kind of recipient, through the library.
import assert from "node:assert/strict";
import { createPublicKey, privateDecrypt } from "node:crypto";
import { test } from "node:test";
import * as age from "age-encryption";
import { fingerprint, loadKeys, Writer } from "estream";
import { blocksOf, build, collector, rekeyed, texts, tryRead } from "../support/archives.js";
import "../support/cheap-scrypt.cjs";
import { block, ID, isOurs, NONE, parse, serialize } from "../support/forge.js";
import { TEXT_SAVINGS } from "../support/key-savings.js";
import { keys, newSigningKey } from "../support/keys.js";

const pair = async (secret) => ({ secret, shared: await age.identityToRecipient(secret) });
const x25519 = await pair(await age.generateX25519Identity());
const pq = await pair(await age.generateHybridIdentity());
const ssh = newSigningKey();
const signer = newSigningKey();
const scramble = (bytes) => bytes.map((byte) => byte ^ 0x5a);
const unwrapAny = (wrapped, { kind }) => (kind === "command" ? scramble(wrapped) : undefined);
const passphrase = "correct horse";
const CONTENT = { note: "hello" };

/** How to write for each kind, and how to read. */
const KINDS = {
  rsa: [{ to: keys.a }, { keys: keys.a }],
  x25519: [{ to: x25519.shared }, { keys: x25519.secret }],
  pq: [{ to: pq.shared }, { keys: pq.secret }],
  "ssh-ed25519": [{ to: createPublicKey(ssh) }, { keys: ssh }],
  passphrase: [{ to: [], newPassphrase: passphrase }, { passphrase }],
  command: [{ to: [], wrap: scramble }, { unwrapAny }],
};

const archiveFor = ({ to, newPassphrase, wrap }, options) =>
  build(async (writer) => {
    await writer.addKey(to, { passphrase: newPassphrase, wrap });
    await writer.addStream("note", "hello");
  }, options);
const kindsIn = async (archive) =>
  (await blocksOf(archive)).flatMap(({ fields }) => fields.kind ?? []);
const wrapBlock = (kind, publicKey, wrapped) =>
  block(ID.ours, "estream/wrap", 1, kind, publicKey, wrapped);

for (const [kind, [writing, reading]] of Object.entries(KINDS)) {
  test(`${kind}: the seal and signature outlast a rewrap to each other kind`, async () => {
    const archive = await archiveFor(writing, { sign: signer });
    assert.deepEqual(await kindsIn(archive), kind === "rsa" ? [kind] : ["placeholder", kind]);
    for (const [other, [rewriting, rereading]] of Object.entries(KINDS)) {
      if (other === kind) continue;
      const { bytes } = await rekeyed(archive, { ...reading, ...rewriting });
      const { proof, streams } = await tryRead(bytes, { ...rereading, signer });
      assert.deepEqual(proof, { sealed: true, authenticated: true, signer: fingerprint(signer) });
      assert.deepEqual([`${streams[0].content}`, streams[0].recipients.length], ["hello", 1]);
      assert.deepEqual(await texts(bytes, reading), { note: undefined }, other);
    }
  });
}

test("RSA goes first, and any one recipient opens a mixed archive", async () => {
  const archive = await archiveFor({
    to: [x25519.shared, ssh, keys.a, keys.b],
    newPassphrase: passphrase,
    wrap: scramble,
  });
  assert.deepEqual(await kindsIn(archive), [
    "rsa",
    "x25519",
    "ssh-ed25519",
    "rsa",
    "passphrase",
    "command",
  ]);
  for (const [kind, [, reading]] of Object.entries(KINDS)) {
    assert.deepEqual(await texts(archive, reading), kind === "pq" ? { note: undefined } : CONTENT);
  }
});

test("the placeholder is a valid key, and no recipient", async () => {
  const archive = await archiveFor({ to: x25519.shared });
  const [publicKey, wrapped] = parse(archive).find(({ id }) => id === ID.key).fields;
  const key = createPublicKey({ key: publicKey, format: "der", type: "pkcs1" });
  assert.deepEqual([key.asymmetricKeyDetails.modulusLength, wrapped.length], [2048, 256]);
  assert.deepEqual((await tryRead(archive)).streams[0].recipients, [fingerprint(x25519.shared)]);
  const { bytes } = await rekeyed(archive, { keys: x25519.secret, to: keys.a, add: true });
  assert.deepEqual(await kindsIn(bytes), ["rsa", "x25519"]);
});

test("callbacks that expect RSA see nothing else", async () => {
  const seen = [];
  const note = ({ publicKey }) =>
    void seen.push(publicKey.export({ type: "pkcs1", format: "pem" }));
  const options = { keys: note, unwrap: (_, recipient) => note(recipient) };
  await texts(await archiveFor({ to: [x25519.shared, ssh], wrap: scramble }), options);
  assert.equal(seen.length, 0);
  const mixed = await archiveFor({ to: [x25519.shared, keys.a] });
  await texts(mixed, options);
  assert.equal(seen.length, 2);
  const unwrap = (wrapped) => privateDecrypt({ key: keys.a, oaepHash: "sha512" }, wrapped);
  assert.deepEqual(await texts(mixed, { unwrap }), CONTENT);
});

test("post-quantum keys do not mix with classical ones, in a pack or by adding", async () => {
  const refusal = { code: "usage", message: /void its protection/ };
  const strong = await archiveFor({ to: pq.secret, wrap: scramble });
  for (const classical of [keys.a, x25519.secret, ssh]) {
    await assert.rejects(archiveFor({ to: [pq.shared, classical] }), refusal);
    await assert.rejects(rekeyed(strong, { keys: pq.secret, to: classical, add: true }), refusal);
    const weak = await archiveFor({ to: classical });
    await assert.rejects(
      rekeyed(weak, { keys: classical, to: pq.shared, add: true, rotate: true }),
      refusal,
    );
  }
});

test("rotating with add keeps vouched recipients of any kind, and refuses a false one", async () => {
  const rotating = { keys: keys.a, to: keys.b, add: true, rotate: true };
  const archive = await archiveFor({ to: [keys.a, x25519.shared, ssh] });
  const { bytes } = await rekeyed(archive, rotating);
  for (const key of [x25519.secret, ssh])
    assert.deepEqual(await texts(bytes, { keys: key }), CONTENT);

  const blocks = parse(archive);
  const stranger = createPublicKey(newSigningKey()).export({ type: "spki", format: "der" });
  blocks.splice(2, 0, wrapBlock("ssh-ed25519", stranger, Buffer.from("junk")));
  await assert.rejects(rekeyed(serialize(blocks), rotating), /anyone could have listed/);
  let told;
  await rekeyed(serialize(blocks), { keys: keys.a, to: (...lists) => void (told = lists) });
  assert.deepEqual(
    told.map((list) => list.length),
    [4, 3],
  );
});

test("rotating with add keeps a passphrase or a command only if it is given", async () => {
  const rotating = { keys: keys.a, to: keys.b, add: true, rotate: true };
  const archive = await archiveFor({ to: keys.a, newPassphrase: passphrase, wrap: scramble });
  await assert.rejects(rekeyed(archive, rotating), /how to wrap for a passphrase, a wrap command/);
  const { bytes } = await rekeyed(archive, {
    ...rotating,
    passphrase: () => passphrase,
    wrap: scramble,
  });
  assert.deepEqual(await kindsIn(bytes), ["rsa", "passphrase", "rsa", "command"]);
  assert.deepEqual(await texts(bytes, { passphrase }), CONTENT);
  const two = await archiveFor({ to: keys.a, wrap: [scramble, (key) => scramble(key).reverse()] });
  await assert.rejects(rekeyed(two, { ...rotating, wrap: scramble }), /how to wrap for/);
});

test("a wrap that shows the key is refused, in any encoding", async () => {
  const inside = (skip) => (key) => Buffer.concat([Buffer.alloc(skip, 1), key, Buffer.of(2)]);
  const as = (encoding, skip) => (key) =>
    Buffer.from(inside(skip)(key).toString(encoding).replace(/.{10}/g, "$&\n"));
  const shown = [inside(3), as("hex", 0), as("base64", 0), as("base64", 1), as("base64url", 2)];
  for (const wrap of shown) await assert.rejects(archiveFor({ to: [], wrap }), /contains the key/);
  await assert.rejects(archiveFor({ to: [], wrap: () => Buffer.from("\n") }), /is empty/);
});

test("a passphrase is asked for once, and only if no key opens the archive", async () => {
  const archive = await build(async (writer) => {
    for (const name of ["one", "two"]) {
      await writer.addKey(keys.a, { passphrase });
      await writer.addStream(name, name);
    }
  });
  let asked = 0;
  const ask = () => (asked++, passphrase);
  await texts(archive, { keys: keys.a, passphrase: ask });
  assert.equal(asked, 0);
  assert.deepEqual(
    [await texts(archive, { passphrase: ask }), asked],
    [{ one: "one", two: "two" }, 1],
  );
});

test("the scrypt work that an archive demands is bounded", async () => {
  const blocks = parse(await archiveFor({ to: keys.a }));
  const demanding = (factors) => {
    const wraps = factors.map((factor, index) => {
      const head = `age-encryption.org/v1\n-> scrypt ${String(index).padStart(21, "0")}A ${factor}\n`;
      return wrapBlock("passphrase", NONE, Buffer.from(head));
    });
    return serialize(blocks.toSpliced(2, 0, ...wraps));
  };
  for (const factors of [[21], [99], Array(33).fill(1), Array(9).fill(20)]) {
    assert.equal((await tryRead(demanding(factors), { passphrase })).code, "too-large");
    assert.deepEqual(await texts(demanding(factors), { keys: keys.a }), CONTENT);
  }
  assert.equal((await tryRead(demanding(Array(32).fill(1)), { passphrase })).code, "ok");
});

test("a damaged wrap is not taken for someone else's, nor a strange kind for text", async () => {
  for (const kind of ["x25519", "pq", "ssh-ed25519"]) {
    const [writing, reading] = KINDS[kind];
    const blocks = parse(await archiveFor(writing));
    const { fields } = blocks.find(isOurs("wrap"));
    fields[4][60] ^= 1;
    assert.equal((await tryRead(serialize(blocks), reading)).code, "not-authentic");
    fields[2] = "\x1b[2J";
    assert.equal((await tryRead(serialize(blocks), reading)).code, "malformed");
  }
});

test("a wrap that an older release has moved ahead of its key is ignored", async () => {
  const [opening, key, wrap, ...rest] = parse(await archiveFor({ to: [keys.a, x25519.shared] }));
  const moved = serialize([opening, wrap, key, ...rest]);
  assert.deepEqual(await texts(moved, { keys: keys.a }), CONTENT);
  assert.deepEqual(await kindsIn((await rekeyed(moved, { keys: keys.a, to: keys.b })).bytes), [
    "rsa",
  ]);
});

test("a stream waits for a key that its caller did not await", async () => {
  const output = collector();
  const writer = new Writer(output);
  await writer.addPlainKey();
  void writer.addKey(x25519.shared);
  await writer.addStream("note", "hello");
  await writer.close();
  assert.deepEqual(await texts(output.bytes()), { note: undefined });
});

test("age keys are found however they were saved", async () => {
  for (const { secret, shared } of [x25519, pq]) {
    const archive = await archiveFor({ to: shared });
    const file = `# created: 2026-01-02T03:04:05Z\n# public key: ${shared}\n${secret}\n`;
    for (const [how, save] of Object.entries(TEXT_SAVINGS)) {
      assert.deepEqual(await texts(archive, { keys: save(file) }), CONTENT, how);
      assert.equal(
        fingerprint(save(`${shared.replace(/.{70}/g, "$&\n")}\n`)),
        fingerprint(shared),
        how,
      );
    }
    assert.throws(() => loadKeys(`# ${shared}\n# ${secret}\n`, "encrypt"), /found no key/);
    assert.throws(() => loadKeys(shared.slice(0, -1), "encrypt"), /damaged/);
    assert.throws(() => loadKeys(shared, "decrypt"), /a public key/);
    assert.throws(() => loadKeys(secret, "sign"), /age key/);
  }
});

test("a key in a comment, an SSH authority or a signing key beside an RSA one is no recipient", () => {
  const point = Buffer.from(createPublicKey(ssh).export({ format: "jwk" }).x, "base64url");
  const blob = Buffer.concat([Buffer.from("\0\0\0\x0bssh-ed25519\0\0\0\x20"), point]);
  const line = `ssh-ed25519 ${blob.toString("base64")}`;
  const pem = (key) => createPublicKey(key).export({ type: "spki", format: "pem" });
  const files = [
    [`${x25519.shared}  # replaces ${line}`, x25519.shared],
    [`${line} ops # was ${x25519.shared}`, ssh],
    [`cert-authority ${line}\n@revoked * ${line}\n${x25519.shared}`, x25519.shared],
    [pem(keys.a) + pem(ssh), keys.a],
  ];
  for (const [text, only] of files) {
    assert.deepEqual(loadKeys(text, "encrypt").map(fingerprint), [fingerprint(only)]);
  }
  assert.throws(() => loadKeys(pq.secret, "encrypt"), /give its public half/);
});
