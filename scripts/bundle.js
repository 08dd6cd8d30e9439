// Joins the command, the worker and the AWS SDK into one script each, because loading their modules
// one by one would take longer than most commands do. It also writes the man page, and the
// licences of the packages that those scripts include.
import { createHash } from "node:crypto";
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
      path: "../dist/store/s3/sdk.js",
      external: true,
    })),
};

const included = [];
function write(path, { text, packages }) {
  included.push(...packages);
  writeFileSync(path, text);
}

async function bundleOurs(entry) {
  const { text, packages } = await bundle(entry, {
    external: Object.keys(manifest.dependencies).filter((name) => !BUNDLED.includes(name)),
    define: { "import.meta.url": "undefined" },
    plugins: [quickStart, separateSdk],
  });
  // Node takes milliseconds to load its resolver for names that start with "#". This path holds from
  // both bin and dist.
  return { text: text.replaceAll("#estream-worker", "../dist/worker.cjs"), packages };
}

/** Gives the command's bundle the form that bin/estream.js runs. */
function forLauncher({ text, packages }) {
  // A script that starts from bytecode cannot call import(), so the launcher lends it a function that
  // does. The launcher reads Latin-1, which is quickest, so other characters are escaped.
  const code = text
    .replaceAll("await import(", "await importPackage(")
    .replace(/[^\0-\x7f]/g, (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, "0")}`);
  const hash = createHash("sha256").update(code).digest("hex").slice(0, 16);
  return {
    text: `//${hash}\n(function (require, __filename, importPackage) {${code}})\n`,
    packages,
  };
}

write("dist/estream.bundle", forLauncher(await bundleOurs("dist/cli/main.js")));
write("dist/worker.cjs", await bundleOurs("dist/worker.js"));
const sdk = "dist/store/s3/sdk.js";
write(sdk, await bundle(sdk, { format: "esm", define: SDK_SETTINGS }));
writeFileSync("dist/estream.1", manPage(manifest.version));
writeFileSync("dist/LICENSES.txt", licencesOf(included));
