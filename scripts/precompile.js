// Saves the bundle's bytecode for this Node, so that no command has to compile it. Optional.
import { readFileSync, renameSync, writeFileSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { setFlagsFromString } from "node:v8";
import { Script } from "node:vm";

const filename = fileURLToPath(new URL("../dist/estream.bundle", import.meta.url));
try {
  setFlagsFromString("--no-lazy");
  const script = new Script(readFileSync(filename, "latin1"), { filename });
  setFlagsFromString("--lazy");
  // V8 does not check a cache for damage, so it must appear whole.
  writeFileSync(`${filename}.tmp`, script.createCachedData());
  renameSync(`${filename}.tmp`, `${filename}.${process.version}-${process.arch}.cache`);
} catch (error) {
  // In a fresh checkout the install step comes before the first build.
  if (error.code !== "ENOENT") console.warn(`estream: not precompiled: ${error.message}`);
}
