// Runs after tsc. Joins the command line into one file, because finding and loading its modules one
// by one would take longer than most commands do, and writes the man page.
import { readFileSync, writeFileSync } from "node:fs";
import { build } from "esbuild";
import { manPage } from "../dist/cli/man-page.js";

const BUNDLED = ["commander", "@msgpack/msgpack"];
const manifest = JSON.parse(readFileSync("package.json", "utf8"));
const licences = BUNDLED.map(
  (name) => `Includes ${name}:\n\n${readFileSync(`node_modules/${name}/LICENSE`, "utf8")}`,
);

await build({
  entryPoints: ["dist/cli/main.js"],
  outfile: "dist/estream.cjs",
  bundle: true,
  platform: "node",
  target: "node20",
  format: "cjs",
  mainFields: ["module", "main"],
  external: Object.keys(manifest.dependencies).filter((name) => !BUNDLED.includes(name)),
  define: { "import.meta.url": "__filename" },
  banner: { js: `/*\n${licences.join("\n")}*/` },
  logLevel: "warning",
});

writeFileSync("dist/estream.1", manPage(manifest.version));
