import assert from "node:assert/strict";
import { generateKeyPairSync } from "node:crypto";
import fs from "node:fs";
import { test } from "node:test";
import { fingerprint, loadKeys } from "estream";
import { keyPath, keys, privatePem, publicPem } from "../support/keys.js";
import { sandbox } from "../support/sandbox.js";
import { vector } from "../support/vectors.js";

const pkcs8 = (...options) =>
  generateKeyPairSync(...options).privateKey.export({ type: "pkcs8", format: "pem" });

test("keygen writes a 3072-bit PKCS#1 pair, and never overwrites", (t) => {
  const box = sandbox(t).write({ "taken.pub": "mine" });
  assert.equal(box.ok("estream keygen -o key"), "");
  assert.match(
    box.read("key") + box.read("key.pub"),
    /^-+BEGIN RSA PRIVATE KEY[^]*BEGIN RSA PUBLIC KEY/,
  );
  assert.equal(loadKeys(box.read("key"), "decrypt")[0].asymmetricKeyDetails.modulusLength, 3072);
  assert.equal(fs.statSync(box.path("key")).mode & 0o777, 0o600);
  assert.equal(box.ok("estream keygen -y key"), box.read("key.pub"));
  box.says("estream keygen -o key", 1, /"key" already exists/);
  box.says("estream keygen -o taken", 1, /"taken.pub" already exists/);
  box.says("estream keygen -o small --bits 1024", 2, /2048 to 16384/);
  box.says("estream keygen", 2, /-o KEY/);
  assert.deepEqual(box.ls(), ["key", "key.pub", "taken.pub"]);
});

test("a passphrase comes from a file or the environment, and without a terminal is not waited for", (t) => {
  const box = sandbox(t).write({ pass: "\ufeffopen sésame \r\nignored" });
  box.ok(
    "estream keygen --bits 2048 --encrypt --passphrase-file pass -o key && echo data | estream pack -r key.pub -o t",
  );
  assert.match(box.read("key"), /ENCRYPTED/);
  assert.equal(
    box.ok("estream unpack t -O -i key", { env: { ESTREAM_PASSPHRASE: "open sésame " } }),
    "data\n",
  );
  assert.equal(
    box.ok("estream unpack -O -i key --passphrase-file pass < t", {
      env: { ESTREAM_PASSPHRASE: "no" },
    }),
    "data\n",
  );
  box.says("estream unpack t -O -i key", 2, /"key": wrong passphrase/, {
    env: { ESTREAM_PASSPHRASE: "no" },
  });
  box.says("estream unpack t -O -i key", 2, /no terminal.*\n.*--passphrase-file/);
  box.says("estream keygen --encrypt -o other", 2, /no terminal/);
});

test("keys come from files, folders, stdin, pipes and the environment", (t) => {
  const box = sandbox(t).write({
    t: vector("mixed-keys"),
    both: privatePem(keys.a) + privatePem(keys.b),
    "ring/notes": "hello",
  });
  box.ok("cp ../a ../a.pub ../b ring");
  for (const identities of [
    `-i '${keyPath("a")}' -i ../b`,
    "-i both",
    "-i ring",
    "-i - < both",
    "-i <(cat both)",
  ]) {
    box.ok(`estream verify t ${identities}`);
  }
  const env = {
    ESTREAM_RECIPIENT: publicPem(keys.c).replaceAll("\n", "\\n"),
    ESTREAM_IDENTITY: privatePem(keys.c),
  };
  assert.equal(box.ok("estream pack | estream unpack -O", { env, input: "data" }), "data");
  assert.deepEqual(
    box.json("estream pack -r both | estream list --json", { env })[0].recipients,
    [keys.a, keys.b].map(fingerprint),
  );
  box.says("estream verify -i - < both", 2, /stdin cannot carry both/);
  box.says("estream verify t", 2, /holds a path/, { env: { ESTREAM_IDENTITY: "both" } });
});

test("a key that cannot work is told for what it is", (t) => {
  const box = sandbox(t).write({
    t: vector("rsa"),
    ec: pkcs8("ec", { namedCurve: "P-256" }),
    small: pkcs8("rsa", { modulusLength: 1024 }),
    plugin: `age1yubikey1${"q".repeat(59)}\n`,
    cut: privatePem(keys.a).slice(0, 900),
    huge: Buffer.alloc((1 << 20) + 1, "A"),
    "folder/empty": "",
  });
  const asRecipient = {
    ec: "an EC key",
    small: "a 1024-bit RSA key",
    plugin: "an age plugin's key",
    t: "no key",
  };
  for (const [file, found] of Object.entries(asRecipient)) {
    box.says(
      `estream pack -r ${file}`,
      2,
      new RegExp(
        `"${file}": found ${found}; what is needed is an age or Ed25519 public key, or an RSA one of 2048`,
      ),
    );
  }
  const asIdentity = {
    "../a.pub": /found a public key.*private key/,
    cut: /damaged/,
    huge: /1 MiB/,
    "/dev/zero": /1 MiB/,
    folder: /no private key/,
    missing: /no such file/,
  };
  for (const [file, message] of Object.entries(asIdentity))
    box.says(`estream verify t -i ${file}`, 2, message);
  box.says(
    "cat ../a.pub ec > mixed; estream pack -r mixed -o out",
    0,
    /warning: "mixed": left out an EC key/,
  );
});

test("a key that is pasted where its path belongs is not repeated", (t) => {
  const box = sandbox(t);
  const pem = privatePem(keys.a);
  const lines = pem.split("\n").slice(1, -2);
  for (const KEY of [pem, lines.join(""), lines.join("\n")]) {
    assert.ok(
      !box
        .says('estream verify t -i "$KEY"', 2, /looks like a key/, { env: { KEY } })
        .stderr.includes(lines[1]),
    );
  }
});

test("an unwrap command that cannot give a key is explained", (t) => {
  const box = sandbox(t).write({ t: vector("rsa") });
  box.says(
    "estream verify t --unwrap-command 'echo $ESTREAM_FINGERPRINT > told; exit 9'",
    4,
    new RegExp(`exited with 9 for ${fingerprint(keys.a).slice(0, 16)}`),
  );
  assert.equal(box.read("told"), `${fingerprint(keys.a)}\n`);
  const missing = box.run("estream verify t --unwrap-command no-such-program");
  assert.equal(missing.status, 2);
  assert.match(missing.stderr, /no-such-program.*not found\n.*cannot run the unwrap command/);
  box.says("estream verify t --unwrap-command 'echo abc'", 2, /4 bytes, not the 32/);
  box.says("estream verify t --unwrap-command yes", 2, /gave no key/);
});
