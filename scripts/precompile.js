// Saves the bundles' bytecode for this Node, so that no command has to compile them. Optional.
import { readdirSync, readFileSync, renameSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { setFlagsFromString } from "node:v8";
import { Script } from "node:vm";

function precompile(filename) {
  setFlagsFromString("--no-lazy");
  const script = new Script(readFileSync(filename, "latin1"), { filename });
  setFlagsFromString("--lazy");
  // V8 does not check a cache for damage, so it must appear whole.
  writeFileSync(`${filename}.tmp`, script.createCachedData());
  renameSync(`${filename}.tmp`, `${filename}.${process.version}-${process.arch}.cache`);
}

try {
  const dist = fileURLToPath(new URL("../dist", import.meta.url));
  for (const name of readdirSync(dist)) if (name.endsWith(".bundle")) precompile(join(dist, name));
} catch (error) {
  // In a fresh checkout the install step comes before the first build.
  if (error.code !== "ENOENT") console.warn(`estream: not precompiled: ${error.message}`);
}
