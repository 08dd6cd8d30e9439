// What the command does when a part of its package is missing or does not load.
import assert from "node:assert/strict";
import fs from "node:fs";
import { test } from "node:test";
import { kernelFileName } from "../../dist/package-files.js";
import { ROOT, sandbox } from "../support/sandbox.js";

function copyOf(t, paths, files = {}) {
  const box = sandbox(t).write(files);
  for (const path of paths)
    fs.cpSync(`${ROOT}/${path}`, box.path(`copy/${path}`), { recursive: true });
  return box;
}

test("a copy that was never built says so in one line", (t) => {
  const box = copyOf(t, ["bin", "package.json"]);
  box.says("node copy/bin/estream.js --version", 1, /^estream: this copy was never built.*\n$/);
});

test("with a kernel and a checksum package that do not load, portable code does their work", (t) => {
  const box = copyOf(t, ["bin", "dist", "package.json", "node_modules/hash-wasm"], {
    "copy/node_modules/xxhash-addon/index.js": "throw new Error('no build')",
    [`copy/native/build/${kernelFileName()}`]: "not a library",
    note: "words ".repeat(1000),
  });
  box.ok(`node copy/bin/estream.js --version > version
    node copy/bin/estream.js pack -z note -r ../a.pub -o by-copy
    estream unpack by-copy -i ../a -O | cmp - note
    estream pack -z note -r ../a.pub | node copy/bin/estream.js unpack -i ../a -O | cmp - note`);
  assert.match(box.read("version"), /portable cipher/);
});

test("the first run saves bytecode, and a bundle of the same length does not use it", (t) => {
  const box = copyOf(t, ["bin", "package.json", "dist/estream.bundle"]);
  const saved = () => fs.readdirSync(box.path("copy/dist")).filter((name) => /cache$/.test(name));
  const help = () => box.ok("node copy/bin/estream.js --help");
  assert.match(help(), /give an archive new recipients/);
  assert.equal(saved().length, 1);

  const bundle = box.read("copy/dist/estream.bundle");
  const upgraded = bundle.replace(/^\/\/./, "//z").replace("give an archive", "GIVE AN ARCHIVE");
  box.write({ "copy/dist/estream.bundle": upgraded });
  assert.match(help(), /GIVE AN ARCHIVE new recipients/);
  assert.equal(saved().length, 2);
});
