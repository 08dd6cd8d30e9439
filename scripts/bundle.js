// node scripts/bundle.js [--for-coverage]
//
// Joins the command, the worker and the AWS SDK into one script each, because loading their modules
// one by one would take longer than most commands do. It also writes the man page, and the
// licences of the packages that those scripts include.
import { createHash } from "node:crypto";
import { existsSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { basename, resolve, sep } from "node:path";
import { parseArgs } from "node:util";
import { manPage } from "../dist/cli/man-page.js";
import { bundle, licencesOf, quickStart, SDK_SETTINGS } from "./bundler.js";

/** Every command needs these. The other dependencies stay in node_modules, and load on first use. */
const BUNDLED = ["commander", "@msgpack/msgpack", "@scure/base"];
const { values } = parseArgs({ options: { "for-coverage": { type: "boolean" } } });
const manifest = JSON.parse(readFileSync("package.json", "utf8"));

const separateSdk = {
  name: "separate-sdk",
  setup: (bundler) =>
    bundler.onResolve({ filter: /^\.\/sdk\.js$/ }, () => ({
      path: "../dist/store/s3/sdk.js",
      external: true,
    })),
};

const escapeNonAscii = (text) =>
  text.replace(/[^\0-\x7f]/g, (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, "0")}`);

/**
 * Loads our modules with their source maps, so that a bundle's map leads to src. Edits that change the
 * length of the text are made here, because in a minified bundle they would displace all that follows.
 */
const ourModules = {
  name: "our-modules",
  setup: (bundler) =>
    bundler.onLoad({ filter: /\.js$/, namespace: "file" }, ({ path }) => {
      if (!path.startsWith(resolve("dist") + sep) || !existsSync(`${path}.map`)) return undefined;
      // Node takes milliseconds to load its resolver for names that start with "#". This path holds from
      // both bin and dist.
      const text = readFileSync(path, "utf8").replaceAll("#estream-worker", "../dist/worker.cjs");
      return { contents: `${escapeNonAscii(text)}//# sourceMappingURL=${basename(path)}.map\n` };
    }),
};

const included = [];
function write(path, { text, map, packages }) {
  included.push(...packages);
  writeFileSync(path, text);
  if (map) writeFileSync(`${path}.map`, map);
  else rmSync(`${path}.map`, { force: true });
}

function bundleOurs(entry, options) {
  return bundle(entry, {
    external: Object.keys(manifest.dependencies).filter((name) => !BUNDLED.includes(name)),
    define: { "import.meta.url": "undefined" },
    plugins: [quickStart, separateSdk, ourModules],
    outdir: "dist",
    sourcemap: "external",
    sourcesContent: false,
    // c8 counts by lines, and takes the code that a bundle leaves out for code that has run.
    ...(values["for-coverage"] && { minify: false, treeShaking: false }),
    ...options,
  });
}

/** Bundles the command in the form that bin/estream.js runs: a line with its hash, and then one function. */
async function bundleCommand() {
  const { text, ...rest } = await bundleOurs("dist/cli/main.js", {
    banner: { js: "//\n(function (require, __filename, IMPORT) {" },
    footer: { js: "})" },
  });
  // A script that starts from bytecode cannot call import(), so the launcher lends it a function that
  // does. Its name is as long as the keyword, which keeps the source map true. The launcher reads
  // Latin-1, which is quickest, so other characters are escaped.
  const code = escapeNonAscii(text.replaceAll("await import(", "await IMPORT("));
  const hash = createHash("sha256").update(code).digest("hex").slice(0, 16);
  return { text: code.replace("//", `//${hash}`), ...rest };
}

write("dist/estream.bundle", await bundleCommand());
write("dist/worker.cjs", await bundleOurs("dist/worker.js"));
const sdk = "dist/store/s3/sdk.js";
write(sdk, await bundle(sdk, { format: "esm", define: SDK_SETTINGS }));
writeFileSync("dist/estream.1", manPage(manifest.version));
writeFileSync("dist/LICENSES.txt", licencesOf(included));
