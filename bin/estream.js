#!/usr/bin/env node
// Runs the bundled command line, with the bytecode that scripts/precompile.js made if it fits this
// Node. This is CommonJS because starting the ES module loader would slow every command down.
const { existsSync, readFileSync } = require("node:fs");
const { join } = require("node:path");
const { Script } = require("node:vm");

const scriptFor = (name) => join(__dirname, `../dist/${name}.bundle`);
const [, , command = ""] = process.argv;
const hasOwn = /^[a-z]+$/.test(command) && existsSync(scriptFor(command));
const filename = scriptFor(hasOwn ? command : "estream");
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
