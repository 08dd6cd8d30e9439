// Makes dist anew, with a module and a source map for each file of src. It checks no types, which is most
// of tsc's time.
import { readdirSync, rmSync } from "node:fs";
import { build } from "esbuild";

rmSync("dist", { recursive: true, force: true });
await build({
  entryPoints: readdirSync("src", { recursive: true })
    .filter((name) => /(?<!\.d)\.ts$/.test(name))
    .map((name) => `src/${name}`),
  outbase: "src",
  outdir: "dist",
  // No module names its map, because the package leaves the maps out.
  sourcemap: "external",
  sourcesContent: false,
  target: "node20",
  logLevel: "warning",
});
