import assert from "node:assert/strict";
import { createPrivateKey, createPublicKey } from "node:crypto";
import { test } from "node:test";
import { fingerprint, loadKeys } from "estream";
import { asBase64, asWrappedBase64, BINARY_SAVINGS, TEXT_SAVINGS } from "../support/key-savings.js";
import { keys } from "../support/keys.js";
import { sandbox } from "../support/sandbox.js";
import { vector } from "../support/vectors.js";

const PASSPHRASE = "correct horse";
const PASS = `-passout 'pass:${PASSPHRASE}'`;
const CERTIFICATE = "openssl req -x509 -key key -subj /CN=test";

/** Each command prints one form of `key`. */
const PRIVATE_FORMS = {
  "PKCS#1 PEM": "openssl rsa -in key -traditional",
  "PKCS#1 DER": "openssl rsa -in key -traditional -outform DER",
  "PKCS#8 PEM": "openssl pkcs8 -in key -topk8 -nocrypt",
  "PKCS#8 DER": "openssl pkcs8 -in key -topk8 -nocrypt -outform DER",
  "PEM after its text dump": "openssl rsa -in key -text",
  "protected PKCS#1 PEM": `openssl rsa -in key -traditional -aes256 ${PASS}`,
  "protected PKCS#8 PEM": `openssl pkcs8 -in key -topk8 ${PASS}`,
  "protected PKCS#8 DER": `openssl pkcs8 -in key -topk8 -outform DER ${PASS}`,
  "OpenSSH private key": "cat ssh",
  "protected OpenSSH key": `cp ssh copy; ssh-keygen -p -a 1 -N '${PASSPHRASE}' -f copy >&2; cat copy`,
  "OpenSSH key converted to protected PEM": `cp ssh copy; ssh-keygen -p -m PEM -N '${PASSPHRASE}' -f copy >&2; cat copy`,
  "certificate and key in one file": `${CERTIFICATE}; cat key`,
  "private JWK": "cat private.jwk",
};
const PUBLIC_FORMS = {
  "PKCS#1 public PEM": "openssl rsa -in key -RSAPublicKey_out",
  "PKCS#1 public DER": "openssl rsa -in key -RSAPublicKey_out -outform DER",
  "SPKI PEM": "openssl rsa -in key -pubout",
  "SPKI DER": "openssl rsa -in key -pubout -outform DER",
  "MinIO's mislabelled key": "openssl rsa -in key -RSAPublicKey_out | sed 's/RSA PUBLIC/PUBLIC/'",
  "certificate PEM": CERTIFICATE,
  "certificate DER": `${CERTIFICATE} -outform DER`,
  "OpenSSH public key": "cat ssh.pub",
  "authorized_keys line": `echo "restrict,from=\\"10.0.0.1\\" $(cat ssh.pub)"`,
  "RFC 4716 public key": "ssh-keygen -e -f ssh.pub",
  "public JWK set": "cat public.jwk",
};

test("each key form, saved in each way, gives the same key", async (t) => {
  const box = sandbox(t);
  box.ok(
    "ssh-keygen -q -t rsa -b 2048 -N '' -C 'a comment' -f ssh && cp ssh key && ssh-keygen -p -m PEM -N '' -f key",
  );
  const key = createPrivateKey(box.read("key"));
  box.write({
    "private.jwk": JSON.stringify(key.export({ format: "jwk" }), null, 2),
    "public.jwk": JSON.stringify({ keys: [createPublicKey(key).export({ format: "jwk" })] }),
  });

  for (const [form, command] of Object.entries({ ...PRIVATE_FORMS, ...PUBLIC_FORMS })) {
    box.ok(`(${command}) > form 2> log`);
    const bytes = box.bytes("form");
    const isDer = form.endsWith("DER");
    const texts = isDer
      ? { base64: asBase64(bytes), "wrapped base64": asWrappedBase64(bytes) }
      : { text: bytes.toString() };
    const files = [
      ...Object.entries(isDer ? BINARY_SAVINGS : {}).map(([how, save]) => [how, save(bytes)]),
      ...Object.entries(texts).flatMap(([as, text]) =>
        Object.entries(TEXT_SAVINGS).map(([how, save]) => [`${as} ${how}`, save(text)]),
      ),
    ];
    await t.test(`${form}, in ${files.length} ways`, () => {
      const misread = files.flatMap(([how, contents]) =>
        (form in PRIVATE_FORMS ? ["decrypt", "encrypt"] : ["encrypt"]).flatMap((use) => {
          try {
            const found = loadKeys(contents, use, { passphrase: PASSPHRASE });
            assert.deepEqual(found.map(fingerprint), [fingerprint(key)]);
            assert.equal(found[0].type, use === "decrypt" ? "private" : "public");
            return [];
          } catch (error) {
            return [`${how}: ${error.message}`];
          }
        }),
      );
      assert.deepEqual(misread, []);
      const opener = form in PRIVATE_FORMS ? "form" : "key";
      const env = { ESTREAM_PASSPHRASE: PASSPHRASE };
      assert.equal(
        box.ok(`estream pack -r form | estream unpack -O -i ${opener}`, { input: "data", env }),
        "data",
      );
    });
  }
});

test("several keys in one file are all found, whatever their forms", (t) => {
  const box = sandbox(t);
  box.ok(
    "chmod 600 ../b ../c; (cat ../a.pub; ssh-keygen -y -f ../b; echo -n '# '; ssh-keygen -y -f ../c) > mixed",
  );
  box.ok("for k in a b; do openssl rsa -in ../$k -outform DER 2> log; done > der");
  box.ok(
    "for k in a b; do openssl rsa -in ../$k -outform DER 2> log | base64 -w0; echo; done > lines",
  );
  for (const file of ["mixed", "der", "lines"]) {
    assert.deepEqual(
      loadKeys(box.bytes(file), "encrypt").map(fingerprint),
      [keys.a, keys.b].map(fingerprint),
      file,
    );
  }
});

test("a certificate chain encrypts for its owner, not for the authority", (t) => {
  const box = sandbox(t);
  box.ok("openssl req -x509 -key ../b -subj /CN=authority > ca.pem");
  box.ok(
    "openssl req -x509 -key ../a -subj /CN=owner -CA ca.pem -CAkey ../b 2>/dev/null | cat - ca.pem > chain.pem",
  );
  assert.deepEqual(loadKeys(box.bytes("chain.pem"), "encrypt").map(fingerprint), [
    fingerprint(keys.a),
  ]);
});

test("an OpenSSH Ed25519 key signs", (t) => {
  const box = sandbox(t);
  box.ok(
    "ssh-keygen -q -t ed25519 -N '' -f ssh && echo | estream pack --no-encrypt --sign ssh | estream verify --signer ssh.pub",
  );
});

test("keys that cannot work are named", (t) => {
  const box = sandbox(t);
  const unusable = {
    "ssh-keygen -q -t ed25519 -N secret -Z chacha20-poly1305@openssh.com -f key":
      /unusual cipher.*\n.*ssh-keygen -p -Z/,
    "ssh-keygen -q -t ecdsa -N '' -f key": /found an OpenSSH EC key/,
    "openssl ecparam -genkey -name prime256v1 -out key": /found an EC key/,
    "openssl genpkey -algorithm RSA-PSS -out key": /found an RSA-PSS key/,
    "openssl pkcs12 -export -nocerts -inkey ../a -passout pass: -out key":
      /PKCS#12.*\n.*openssl pkcs12/,
  };
  for (const [command, message] of Object.entries(unusable)) {
    box.says(`rm -f key key.pub; ${command} 2> log; estream verify -i key`, 2, message);
  }
});

test("--unwrap-command works with openssl pkeyutl, for any of the recipients", (t) => {
  const box = sandbox(t).write({ theirs: vector("rsa") });
  const padding =
    "-pkeyopt rsa_padding_mode:oaep -pkeyopt rsa_oaep_md:sha512 -pkeyopt rsa_mgf1_md:sha512";
  const unwrap = (key) =>
    `--unwrap-command 'openssl pkeyutl -decrypt -inkey ${key} ${padding} 2> /dev/null'`;
  box.ok("estream pack -r ../b.pub -r ../a.pub --name '$(touch planted)' -o ours", {
    input: "data",
  });
  assert.equal(box.ok(`estream unpack ours -O ${unwrap("../a")}`), "data");
  box.ok(`mkdir vault && cp ../a vault/${fingerprint(keys.a)}`);
  box.ok(
    `estream rekey --in-place ours theirs -q -r ../c.pub ${unwrap("vault/$ESTREAM_FINGERPRINT")}`,
  );
  box.ok("estream verify ours -i ../c && estream verify theirs -i ../c");
  box.says(`estream verify ours ${unwrap("../a")}`, 4, /the unwrap command exited with 1/);
  assert.deepEqual(box.ls(), ["ours", "theirs", "vault"]);
});
