#!/usr/bin/env node
// Runs the bundled command line, with the bytecode that scripts/precompile.js made if it fits this
// Node. This is CommonJS because starting the ES module loader would slow every command down.
const { readFileSync } = require("node:fs");
const { join } = require("node:path");
const { Script } = require("node:vm");

const filename = join(__dirname, "../dist/estream.bundle");
let cachedData;
try {
  cachedData = readFileSync(`${filename}.${process.version}-${process.arch}.cache`);
} catch {
  // V8 compiles the source instead.
}
const main = new Script(readFileSync(filename, "latin1"), {
  filename,
  cachedData,
}).runInThisContext();
main(require, filename, (name) => import(name));
