#!/usr/bin/env node
// Runs the bundled command. This is CommonJS because starting the ES module loader would slow every
// command down.
//
// Compiling the bundle takes a third of a short command's time. So the first run saves the bytecode
// beside the bundle, as Python does, if it may write there. Whoever can change that file could also
// change the bundle, so trusting it adds no risk.
const fs = require("node:fs");
const { dirname, join } = require("node:path");
const { Script } = require("node:vm");

const filename = join(__dirname, "../dist/estream.bundle");

/** The bytecode is optional, so a failure to read or save it is no error. */
function orUndefined(step) {
  try {
    return step();
  } catch {
    return undefined;
  }
}

function saveBytecode(source, path) {
  // V8 accepts bytecode only under the flags that it was made with, and most runs have none.
  if (process.execArgv.length > 0 || process.env.NODE_OPTIONS) return undefined;
  fs.accessSync(dirname(path), fs.constants.W_OK);
  const { setFlagsFromString } = require("node:v8");
  setFlagsFromString("--no-lazy");
  const script = new Script(source, { filename });
  setFlagsFromString("--lazy");
  const bytecode = script.createCachedData();
  // V8 does not check bytecode for damage, so the file must be complete on disk before it gets its name.
  const temporary = `${path}.${Math.random()}.cache`;
  try {
    fs.writeFileSync(temporary, bytecode, { flag: "wx", mode: 0o644, flush: true });
    fs.renameSync(temporary, path);
  } finally {
    fs.rmSync(temporary, { force: true });
  }
  return bytecode;
}

if (fs.existsSync(filename)) {
  const source = fs.readFileSync(filename, "latin1");
  // The bundle's first line is a comment with its hash, which keeps another build's bytecode from being used.
  const hash = source.slice(2, source.indexOf("\n"));
  const path = `${filename}.${hash}-${process.version}-${process.arch}.cache`;
  const cachedData =
    orUndefined(() => fs.readFileSync(path)) ?? orUndefined(() => saveBytecode(source, path));
  // Saved bytecode lacks the counters that a measurement of coverage needs.
  const options = process.env.NODE_V8_COVERAGE ? { filename } : { filename, cachedData };
  const main = new Script(source, options).runInThisContext();
  main(require, filename, (name) => import(name));
} else {
  console.error(
    "estream: this copy was never built; install a release's tarball, or run `npm ci` in a clone",
  );
  process.exitCode = 1;
}
