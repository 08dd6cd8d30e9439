// Joins the command, the worker and the AWS SDK into one script each, because loading their modules
// one by one would take longer than most commands do. It also writes the man page, and the
// licences of the packages that those scripts include.
import { readFileSync, writeFileSync } from "node:fs";
import { manPage } from "../dist/cli/man-page.js";
import { bundle, licencesOf, quickStart, SDK_SETTINGS } from "./bundler.js";

/** Every command needs these. The other dependencies stay in node_modules, and load on first use. */
const BUNDLED = ["commander", "@msgpack/msgpack", "@scure/base"];
const manifest = JSON.parse(readFileSync("package.json", "utf8"));

const separateSdk = {
  name: "separate-sdk",
  setup: (bundler) =>
    bundler.onResolve({ filter: /^\.\/sdk\.js$/ }, () => ({
      path: "./store/s3/sdk.js",
      external: true,
    })),
};

const included = [];
function write(path, { text, packages }) {
  included.push(...packages);
  writeFileSync(path, text);
}

for (const [entry, path] of [
  ["dist/cli/main.js", "dist/estream.cjs"],
  ["dist/worker.js", "dist/worker.cjs"],
]) {
  const { text, packages } = await bundle(entry, {
    external: Object.keys(manifest.dependencies).filter((name) => !BUNDLED.includes(name)),
    define: { "import.meta.url": "undefined" },
    plugins: [quickStart, separateSdk],
  });
  // Node takes milliseconds to load its resolver for names that start with "#".
  write(path, { text: text.replaceAll("#estream-worker", "./worker.cjs"), packages });
}
const sdk = "dist/store/s3/sdk.js";
write(sdk, await bundle(sdk, { format: "esm", define: SDK_SETTINGS }));
writeFileSync("dist/estream.1", manPage(manifest.version));
writeFileSync("dist/LICENSES.txt", licencesOf(included));
