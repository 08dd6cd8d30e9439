import assert from "node:assert/strict";
import { createCipheriv, createHash, createPublicKey } from "node:crypto";
import { test } from "node:test";
import { fingerprint, loadKeys } from "estream";
import NodeRSA from "node-rsa";
import { keys, newSigningKey, privatePem, publicPem } from "../support/keys.js";

const found = (...parameters) => loadKeys(...parameters).map(fingerprint);
const [a, b, c] = [keys.a, keys.b, keys.c].map(fingerprint);

/** OpenSSL's older PEM protection, with an IV of the test's choosing. */
function protect(key, cipherName, keySize, iv) {
  const round = (before) =>
    createHash("md5").update(before).update("secret").update(iv.subarray(0, 8)).digest();
  const secret = Buffer.concat([round(""), round(round(""))], keySize);
  const cipher = createCipheriv(cipherName, secret, iv);
  const der = key.export({ type: "pkcs1", format: "der" });
  const body = Buffer.concat([cipher.update(der), cipher.final()]).toString("base64");
  const headers = `Proc-Type: 4,ENCRYPTED\nDEK-Info: ${cipherName},${iv.toString("hex")}\n`;
  return {
    body,
    pem: `-----BEGIN RSA PRIVATE KEY-----\n${headers}\n${body}\n-----END RSA PRIVATE KEY-----\n`,
  };
}

const sshLine = (key) =>
  `${new NodeRSA(publicPem(key)).exportKey("openssh-public").trimEnd()} me\n`;

for (const [cipherName, keySize, ivSize] of [
  ["AES-128-CBC", 16, 16],
  ["DES-EDE3-CBC", 24, 8],
]) {
  test(`a flattened ${cipherName} key opens when its base64 starts like more of the IV`, () => {
    const { pem } = Array.from({ length: 32 }, (_, fill) =>
      protect(keys.a, cipherName, keySize, Buffer.alloc(ivSize, fill)),
    ).find(({ body }) => /^[0-9A-F]/.test(body));
    assert.deepEqual(found(pem.replaceAll("\n", ""), "decrypt", { passphrase: "secret" }), [a]);
  });
}

test("a key that is commented out is no recipient", () => {
  const withdrawn = (text) => text.replace(/^(?=.)/gm, "# ");
  const jwk = `${JSON.stringify(createPublicKey(keys.a).export({ format: "jwk" }))}\n`;
  for (const text of [publicPem(keys.a), sshLine(keys.a), jwk]) {
    assert.deepEqual(found(withdrawn(text) + publicPem(keys.b), "encrypt"), [b]);
    assert.deepEqual(found(sshLine(keys.b) + withdrawn(text), "encrypt"), [b]);
    assert.throws(() => loadKeys(withdrawn(text), "encrypt"), { code: "bad-key" });
  }
  assert.deepEqual(found(`# ops ${publicPem(keys.a).replaceAll("\n", " ")}`, "encrypt"), [a]);
});

test("PEM and OpenSSH keys keep the file's order", () => {
  const text = sshLine(keys.c) + publicPem(keys.a) + sshLine(keys.b);
  assert.deepEqual(found(text, "encrypt"), [c, a, b]);
});

test("a fingerprint is the same from a key and from either of its files", () => {
  for (const key of [keys.a, newSigningKey()]) {
    for (const contents of [publicPem(key), Buffer.from(privatePem(key))])
      assert.equal(fingerprint(contents), fingerprint(key));
  }
  assert.throws(() => fingerprint(publicPem(keys.a) + publicPem(keys.b)), { code: "bad-key" });
  assert.throws(() => fingerprint(undefined), { code: "usage" });
});
