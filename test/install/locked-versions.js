// node locked-versions.js FOLDER: checks that an unpacked tarball holds every dependency at the lockfile's version.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";

const readJson = (path) => JSON.parse(readFileSync(path, "utf8"));
const { packages } = readJson(new URL("../../package-lock.json", import.meta.url));
const needed = Object.entries(packages).filter(([path, { dev }]) => path && !dev);
assert.ok(needed.length > 0);
for (const [path, { version }] of needed)
  assert.equal(readJson(`${process.argv[2]}/${path}/package.json`).version, version, path);
