import assert from "node:assert/strict";
import { createPublicKey } from "node:crypto";
import { test } from "node:test";
import { fingerprint, loadKeys } from "estream";
import { noise } from "../support/data.js";
import { ageUser, sshUser } from "../support/key-lines.js";
import { TEXT_SAVINGS } from "../support/key-savings.js";
import { keys, publicPem } from "../support/keys.js";
import { runs } from "../support/sweep.js";

const [alice, bob, mallory] = ["alice", "bob", "mallory"].map(sshUser);
const [carol, trudy] = ["carol", "trudy"].map(ageUser);
const recipients = (contents) => loadKeys(contents, "encrypt").map(fingerprint);
const ids = (...users) => users.map(({ id }) => id);

const FILES = [
  [`${alice.line}`, ids(alice)],
  [`${carol.line}`, ids(carol)],
  [
    `${alice.line} alice\ncommand="a # b",no-pty ${bob.line}\n${carol.line}`,
    ids(alice, bob, carol),
  ],
  [`host,10.0.0.1 ${alice.line}\n@cert-authority * ${mallory.line}`, ids(alice)],
  [carol.file.trimEnd(), ids(carol)],
  [`${publicPem(keys.a)}${bob.line}`, [fingerprint(keys.a), bob.id]],
  [`A=1\nKEY="${alice.line}\\n${bob.line}"`, ids(alice, bob)],
];

const COMMENT_PARTS = [
  ...["\\n", "\\r", "\\t", "\\\\n", "\\u000a", "%0A", "&#10;", "\r", "\u2028", "\u0085", "\v"],
  ...[" ", " ", "#", '"', "'", "\\", "{", "CORP", 'command="', "cert-authority ", "@revoked * "],
  ...[mallory.line, trudy.line, trudy.identity, alice.line, mallory.line.slice(0, 40)],
  ...["-----BEGIN PUBLIC KEY-----", "-----END PUBLIC KEY-----", "Comment: "],
  ...[" ", "\\n"].flatMap((end) =>
    [publicPem(keys.b), trudy.file].map((text) => text.replaceAll("\n", end)),
  ),
  JSON.stringify(createPublicKey(keys.b).export({ format: "jwk" })),
];

test("no text after a # changes who the recipients are", () => {
  for (let seed = 0; seed < Math.max(runs(210), FILES.length); seed++) {
    const dice = noise(1024, seed).values();
    const roll = (sides) => dice.next().value % sides;
    const part = () => COMMENT_PARTS[roll(COMMENT_PARTS.length)];
    const comment = () => `#${Array.from({ length: roll(7) }, part).join("")}`;
    const [file, expected] = FILES[seed % FILES.length];
    const lines = file
      .split("\n")
      .flatMap((line) => [
        ...(roll(3) === 0 ? [comment()] : []),
        roll(2) === 0 ? `${line}${["", " ", "\t"][roll(3)]}${comment()}` : line,
      ]);
    const text = lines.join("\n") + "\n";
    for (const how of ["as it is", "with CRLF", "as a JSON string", "URL-encoded", "in base64"]) {
      const message = `seed ${seed}, ${how}: ${JSON.stringify(text)}`;
      let found;
      assert.doesNotThrow(() => (found = recipients(TEXT_SAVINGS[how](text))), message);
      assert.deepEqual(found, expected, message);
    }
  }
});

test("a team's file names the same people however it is saved", () => {
  const plain = [`${alice.line} alice@a\n${bob.line} bob@b\n`, `${alice.line}\n${bob.line}\n`];
  const commented = [
    `# CORP\\tom left: ${mallory.line}`,
    `${alice.line} once ${trudy.line}`,
    `# CORP\\nick left: ${mallory.line}`,
    `command="rrsync -ro /srv",cert-authority ${mallory.line}`,
    "# the deputy",
    `from="10.0.0.1" ${bob.line} bob\n`,
  ].join("\n");
  for (const [how, save] of Object.entries(TEXT_SAVINGS)) {
    // Once its line ends are gone, nothing shows where a comment stops.
    for (const text of how.startsWith("flattened") ? plain : [...plain, commented]) {
      assert.deepEqual(recipients(save(text)), ids(alice, bob), `${how}: ${text}`);
    }
  }
});

test("a pasted value is repaired among other lines", () => {
  const escaped = carol.file.replaceAll("\n", "\\n");
  for (const text of [
    `# ${trudy.line}\nA=1\nKEY=${escaped}\n`,
    `A=1\nexport KEY='${escaped}' # was ${trudy.line}\n`,
    `KEY="${carol.file}"\n`,
    JSON.stringify({ color: "#fff", key: carol.file }, null, 2),
  ]) {
    assert.deepEqual(recipients(text), ids(carol), text);
  }
});

test("the comment of a lone SSH key names nobody", () => {
  const [type, base64] = alice.line.split(" ");
  for (const text of [
    `${alice.line} replaces ${mallory.line}`,
    `${alice.line} ${trudy.line}`,
    `${alice.line} CORP\\nick has ${trudy.line}`,
    `${type}\n${base64.slice(0, 30)}\n${base64.slice(30)} ${trudy.line}\n`,
    `---- BEGIN SSH2 PUBLIC KEY ----\nComment: was \\\n${mallory.line}\n${base64}\n---- END SSH2 PUBLIC KEY ----\n`,
  ]) {
    assert.deepEqual(recipients(text), ids(alice), text);
  }
  assert.throws(() => recipients(`${alice.line.slice(0, -4)} alice\n`), /damaged/);
});

test("a PEM block is withdrawn by a # before its first line", () => {
  assert.throws(() => recipients(`# ${publicPem(keys.a)}`), /found no key/);
  assert.deepEqual(recipients(`# ${publicPem(keys.a)}${bob.line}\n`), ids(bob));
});
