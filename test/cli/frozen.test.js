// What released versions wrote. Add samples, but never change one or what it is expected to give.
// The keys are throwaway ones, gzipped so that secret scanners pass over them.
import assert from "node:assert/strict";
import { readdirSync, readFileSync } from "node:fs";
import { test } from "node:test";
import { gunzipSync } from "node:zlib";
import { tryRead } from "../support/archives.js";
import { sha256 } from "../support/data.js";
import { TAKES_ANY_NAME } from "../support/portable.js";
import { ROOT, sandbox } from "../support/sandbox.js";
import { snapshot } from "../support/snapshot.js";

const FROZEN = `${ROOT}/test/frozen`;
const env = { ESTREAM_PASSPHRASE: "frozen" };
const sample = (name) => readFileSync(`${FROZEN}/${name}.estream`);
const key = (name) => gunzipSync(readFileSync(`${FROZEN}/keys/${name}.gz`));
const KEY_NAMES = ["rsa", "rsa-protected", "ed25519", "ed25519-protected"];
const AGE_KEY_NAMES = ["x25519", "pq", "x25519-protected"];
const KEY_FILES = Object.fromEntries(
  [...KEY_NAMES, ...AGE_KEY_NAMES]
    .flatMap((name) => [name, `${name}.pub`])
    .map((name) => [name, key(name)]),
);

const MTIME = Date.parse("2026-01-02T03:04:05.678Z");
const numbers = Array.from({ length: 4000 }, (_, index) => `${index + 1}\n`).join("");
const TREE = {
  ".": `40755 ${MTIME} false`,
  ...(TAKES_ANY_NAME && { "./caf\xe9": `100644 ${MTIME} ${sha256("a stray byte\n")}` }),
  "./empty": `41777 ${MTIME} false`,
  "./link": `120777 ${MTIME} run.sh`,
  "./nothing": `100600 ${MTIME} ${sha256("")}`,
  "./numbers.txt": `100644 ${MTIME} ${sha256(numbers)}`,
  "./run.sh": `100755 ${MTIME} ${sha256("echo hello\n")}`,
};

/** Each sample of that tree, with the options that open it. */
const TREE_SAMPLES = {
  sealed: "-i rsa",
  unsealed: "-i rsa",
  indexed: "-i rsa -i rsa-protected --signer ed25519.pub",
  "plain-key": "",
  unencrypted: "",
  "two-recipients": "-i rsa",
  "signed-ed25519": "-i rsa --signer ed25519.pub",
  "signed-rsa": "-i rsa --signer rsa-protected.pub",
  "hidden-names": "-i rsa",
  compressed: "-i rsa",
  "zstd-wasm": "-i rsa",
  "zstd-node": "-i rsa",
  "zstd-sizes": "-i rsa",
  solid: "-i rsa --signer ed25519.pub",
  mixed: "-i rsa -i rsa-protected",
  rewrapped: "-i rsa --signer ed25519.pub",
  rotated: "-i rsa --signer ed25519-protected.pub",
  vouched: "-i rsa-protected",
  x25519: "-i x25519",
  pq: "-i pq",
  "ssh-ed25519": "-i ed25519",
  passphrase: "",
  command: `--unwrap-command 'node -e "process.stdout.write(fs.readFileSync(0).map((byte) => ~byte))"'`,
  "mixed-kinds": "-i x25519-protected",
};
const LIBRARY_SAMPLES = { library: "ok", aborted: "writer-error" };

for (const [name, options] of Object.entries(TREE_SAMPLES)) {
  test(`frozen: ${name}`, (t) => {
    const box = sandbox(t).write({ ...KEY_FILES, archive: sample(name) });
    box.ok(`estream unpack archive ${options} ${TAKES_ANY_NAME ? "" : "--exclude 'caf*'"}`, {
      env,
    });
    assert.deepEqual(snapshot(box.path("tree")), TREE);
    const [{ sealed }] = box.json(`estream verify --json archive ${options}`, { env });
    assert.equal(sealed, name !== "unsealed");
  });
}

test("frozen: vouched recipients outlast a rotation, and unvouched ones must be named", (t) => {
  const box = sandbox(t).write({
    ...KEY_FILES,
    new: sample("vouched"),
    old: sample("two-recipients"),
  });
  const rotate = "estream rekey -q --in-place --rotate --add -i rsa -r ../a.pub";
  box.ok(`${rotate} new && estream verify new -i rsa-protected`, { env });
  box.says(`${rotate} old`, 2, /anyone could have listed/);
});

test("frozen: labels, in the open and hidden", (t) => {
  const box = sandbox(t).write(KEY_FILES);
  for (const name of ["mixed", "hidden-names"]) {
    const [{ labels }] = box.json("estream list --json -i rsa", { input: sample(name) });
    assert.deepEqual(labels, { build: "7" });
  }
});

for (const [name, expected] of Object.entries(LIBRARY_SAMPLES)) {
  test(`frozen: ${name}`, async () => {
    const { code, streams } = await tryRead(sample(name), { keys: key("rsa") });
    const read = streams.map(({ name, extra, content }) => [name, `${extra}`, `${content}`]);
    assert.deepEqual([code, read], [expected, [["note", "own extra", "from the library"]]]);
  });
}

for (const name of KEY_NAMES) {
  test(`frozen: the ${name} key pair`, (t) => {
    const box = sandbox(t).write(KEY_FILES);
    assert.equal(box.ok(`estream keygen -y ${name}`, { env }), box.read(`${name}.pub`));
    box.ok(`echo | estream pack -r rsa.pub --sign ${name} | estream verify --signer ${name}.pub`, {
      env,
    });
  });
}

for (const name of AGE_KEY_NAMES) {
  test(`frozen: the ${name} key pair`, (t) => {
    const box = sandbox(t).write(KEY_FILES);
    assert.equal(box.ok(`estream keygen -y ${name}`, { env }), box.read(`${name}.pub`));
  });
}

test("frozen: a solid group's large block, and hard links to a small and a large file", (t) => {
  const box = sandbox(t).write({ rsa: key("rsa"), archive: sample("solid-links") });
  box.ok("estream unpack archive -i rsa; test small -ef twin; test large -ef huge");
  assert.equal(box.read("small"), "abc\n".repeat(1 << 19));
  assert.ok(box.bytes("large").equals(Buffer.alloc(5 << 20)));
});

test("frozen: no sample is left untested", () => {
  const tested = [...Object.keys({ ...TREE_SAMPLES, ...LIBRARY_SAMPLES }), "solid-links"];
  assert.deepEqual(
    readdirSync(FROZEN).sort(),
    [...tested.map((name) => `${name}.estream`), "keys"].sort(),
  );
});
