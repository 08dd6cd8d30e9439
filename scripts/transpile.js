// Makes dist anew, with a module for each file of src. It checks no types, which is most of tsc's time.
import { readdirSync, rmSync } from "node:fs";
import { build } from "esbuild";

rmSync("dist", { recursive: true, force: true });
await build({
  entryPoints: readdirSync("src", { recursive: true })
    .filter((name) => /(?<!\.d)\.ts$/.test(name))
    .map((name) => `src/${name}`),
  outbase: "src",
  outdir: "dist",
  target: "node20",
  logLevel: "warning",
});
