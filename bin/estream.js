#!/usr/bin/env node
// Runs the bundled command. This is CommonJS because starting the ES module loader would slow every
// command down.
const { existsSync } = require("node:fs");
const { join } = require("node:path");

const bundle = join(__dirname, "../dist/estream.cjs");
if (existsSync(bundle)) {
  require(bundle);
} else {
  console.error(
    "estream: this copy was never built; install a release's tarball, or run `npm ci` in a clone",
  );
  process.exitCode = 1;
}
