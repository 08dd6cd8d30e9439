// Protected keys stand in for archives where they can, as each scrypt of an archive takes a second.
import assert from "node:assert/strict";
import { createPrivateKey } from "node:crypto";
import { test } from "node:test";
import * as age from "age-encryption";
import { pack } from "../../dist/index.js";
import "../support/cheap-scrypt.cjs";
import { keys, privatePem } from "../support/keys.js";
import { protectedPem } from "../support/protected-key.js";
import { sandbox } from "../support/sandbox.js";

const [NFC, NFD] = ["caf\u00e9", "cafe\u0301"];
const withPassphrase = (text) => ({ env: { ESTREAM_PASSPHRASE: text } });
const NEW_KEY = "estream keygen --type ed25519 --encrypt -o -";
const opensWith = (key, passphrase) => createPrivateKey({ key, passphrase }).type === "private";

test("a key file is refused as the file of a new passphrase", (t) => {
  const pem = privatePem(keys.a);
  const files = {
    pem,
    windows: Buffer.from(`\ufeff${pem.replaceAll("\n", "\r\n")}`, "utf16le"),
    commented: `# for backups\n${pem}`,
    der: keys.a.export({ type: "pkcs8", format: "der" }),
    jwk: JSON.stringify(keys.a.export({ format: "jwk" }), null, 2),
  };
  const box = sandbox(t).write({ ...files, file: "content" });
  box.ok("estream keygen --type x25519 -o age");
  for (const name of [...Object.keys(files), "age", "age.pub"]) {
    box.says(`estream pack file -p --passphrase-file ${name} -o t`, 2, /looks like a key file/);
  }
  assert.ok(!box.ls().includes("t"));
  box.says(`${NEW_KEY} --passphrase-file pem`, 2, /looks like a key file/);
  const rekey = "estream rekey -i ../a --new-passphrase-file pem";
  box.says(`estream pack file -r ../a.pub -o t; ${rekey} t`, 2, /looks like a key file/);

  box.write({ old: protectedPem(keys.a, pem.split("\n")[0]) });
  assert.equal(box.ok("estream unpack t -O -i old --passphrase-file pem"), "content");
});

test("a file of random bytes that is cut short gets a warning, and notes get none", (t) => {
  const box = sandbox(t);
  for (const [hex, kept] of [
    ["410a9c01e7b3", "1 byte"],
    ["c1f5a90d8e41fe", "3 bytes"],
  ]) {
    box.write({ random: Buffer.from(hex, "hex") });
    const warning = new RegExp(`warning: "random" is not text, and only the ${kept} before`);
    const { stdout } = box.says(`${NEW_KEY} --passphrase-file random`, 0, warning);
    assert.ok(opensWith(stdout, Buffer.from(hex, "hex").subarray(0, parseInt(kept))));
  }
  for (const [content, passphrase] of [
    [`secret\nuser: me\n\tfor ${NFC}\n${privatePem(keys.a)}`, "secret"],
    [Buffer.from(`secret\r\nfor the ${NFC}\r\n`, "latin1"), "secret"],
    ["# secret\nnotes\n", "# secret"],
    [Buffer.from("9c01e7b30a", "hex"), Buffer.from("9c01e7b3", "hex")],
  ]) {
    box.write({ fine: content });
    assert.ok(opensWith(box.ok(`${NEW_KEY} --passphrase-file fine`), passphrase));
  }
});

test("a protected key opens in either Unicode form, with or without a final newline", async (t) => {
  const box = sandbox(t);
  const identity = await age.generateX25519Identity();
  for (const [made, given] of [
    [NFC, NFD],
    [NFD, NFC],
    [`${NFD}\n`, NFC],
    [NFC, `${NFC}\r\n`],
    [`${NFC}${NFD}\r`, `${NFC}${NFD}\r`],
  ]) {
    const encrypter = new age.Encrypter();
    encrypter.setScryptWorkFactor(2);
    encrypter.setPassphrase(made);
    box.write({ rsa: protectedPem(keys.a, made), age: await encrypter.encrypt(identity) });
    assert.equal(
      box.ok("estream keygen -y rsa; estream keygen -y age", withPassphrase(given)),
      `${box.read("../a.pub")}${await age.identityToRecipient(identity)}\n`,
    );
  }
});

test("an archive opens in the other Unicode form, and without its final newline", async (t) => {
  const box = sandbox(t, { cheapScrypt: true }).write({ file: "content", pass: `${NFC}\n` });
  await pack("file", box.path("t"), { directory: box.path("."), passphrase: `${NFD}\n` });
  assert.equal(box.ok("estream unpack t -O --passphrase-file pass"), "content");
});

test("a new passphrase from the environment loses its line end, and nothing else", (t) => {
  const box = sandbox(t);
  assert.ok(opensWith(box.ok(NEW_KEY, withPassphrase(`${NFD} \r\n`)), `${NFD} `));
  box.says(NEW_KEY, 2, /the passphrase is empty/, withPassphrase("\n"));
  const { stdout } = box.says(NEW_KEY, 0, /has several lines/, withPassphrase("one\ntwo"));
  assert.ok(opensWith(stdout, "one\ntwo"));
});

test("the hint for a wrong passphrase names what cannot be seen in it", (t) => {
  const box = sandbox(t).write({
    "keys/one": protectedPem(keys.a, NFC),
    "keys/two": protectedPem(keys.b, `${NFC} `),
    spaced: `${NFC} \n`,
    latin: Buffer.from(NFC, "latin1"),
  });
  const show = "estream keygen -y keys/one";
  box.says(`${show} --passphrase-file spaced`, 2, /hint: .*a space at its end/);
  box.says(`${show} --passphrase-file latin`, 2, /hint: .*not UTF-8/);
  box.says(`ESTREAM_PASSPHRASE=$(cat latin) ${show}`, 2, /hint: .*not UTF-8/);
  box.says(show, 2, /wrong passphrase for the key\n$/, withPassphrase("other\n"));
  const inFolder = "echo | estream pack -r ../b.pub | estream verify -i keys";
  box.says(`${inFolder} --passphrase-file spaced`, 0, /warning: .*a space at its end/);

  box.write({ both: Buffer.from("\xe9 ", "latin1") });
  const archive = new URL("../frozen/passphrase.estream", import.meta.url).pathname;
  const hint = /the passphrase is wrong; the one given has a space at its end and is not UTF-8/;
  box.says('estream verify "$ARCHIVE" --passphrase-file both', 4, hint, {
    env: { ARCHIVE: archive },
  });
});
