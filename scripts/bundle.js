// Joins the command line in dist into single scripts for bin/estream.js, because loading its
// modules one by one would take longer than most commands do, and writes the man page.
import { readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { build } from "esbuild";
import { manPage } from "../dist/cli/man-page.js";

const BUNDLED = ["commander", "@msgpack/msgpack", "@scure/base"];
/** Each of these gets a script without the other commands, as loading is much of a short run. */
const OWN_SCRIPT = ["pack", "unpack", "list", "verify", "rekey"];
const S3_SDK = "dist/store/s3/sdk.js";
const manifest = JSON.parse(readFileSync("package.json", "utf8"));
const require = createRequire(import.meta.url);

/** Loads one of Node's modules once. esbuild alone would load and copy it for each import. */
function bindingsOf(name) {
  return (load) => {
    const bind = (key) => `export const ${key} = /* @__PURE__ */ (() => all.${key})();`;
    const keys = Object.keys(require(name));
    return `const all = ${load}; export default all; ${keys.map(bind).join("")}`;
  };
}

// What few commands need loads on first use. The source imports these plainly, so that an
// application's bundler finds them. Commander wants child_process for a feature that we do not use.
const STAND_INS = {
  "node:child_process": (load) =>
    `module.exports = new Proxy({}, { get: (_, name) => ${load}[name] });`,
  "node-rsa": (load) =>
    `export default function (...words) { const found = ${load}; return new (found.default ?? found)(...words); }`,
  "brace-expansion": (load) => `export const expand = (...words) => ${load}.expand(...words);`,
  "node:module": () => "export const createRequire = () => require;",
};

const BOUND = { "node:fs": bindingsOf("node:fs"), "node:crypto": bindingsOf("node:crypto") };

function plugin(command) {
  return {
    name: "estream",
    setup(bundler) {
      bundler.onResolve({ filter: /./, namespace: "file" }, ({ path, kind }) => {
        const isBound = Object.hasOwn(BOUND, path) && kind === "import-statement";
        return isBound || Object.hasOwn(STAND_INS, path)
          ? { path, namespace: "stand-in" }
          : undefined;
      });
      bundler.onLoad({ filter: /./, namespace: "stand-in" }, ({ path }) => ({
        contents: (STAND_INS[path] ?? BOUND[path])(`require("${path}")`),
      }));
      // This path holds from both bin and dist.
      bundler.onResolve({ filter: /^\.\/sdk\.js$/ }, () => ({
        path: `../${S3_SDK}`,
        external: true,
      }));
      if (!command) return;
      bundler.onLoad({ filter: /cli[\\/]commands[\\/]index\.js$/ }, () => ({
        contents: `import { ${command}Command } from "./${command}.js"; export const COMMANDS = [${command}Command];`,
      }));
    },
  };
}

async function bundle(entry, command) {
  const { outputFiles } = await build({
    entryPoints: [entry],
    write: false,
    bundle: true,
    platform: "node",
    target: "node20",
    format: "cjs",
    mainFields: ["module", "main"],
    external: Object.keys(manifest.dependencies).filter((name) => !BUNDLED.includes(name)),
    define: { "import.meta.url": "undefined" },
    // Inlines constants, which V8 would otherwise load from the bundle's scope in every hot loop.
    minifySyntax: true,
    minifyWhitespace: true,
    plugins: [plugin(command)],
    logLevel: "warning",
  });
  // Node takes milliseconds to load its resolver for "#" names, so use paths relative to dist.
  const pathOf = (name) => `.${manifest.imports[name]}`;
  return outputFiles[0].text.replace(/#estream-\w+/g, pathOf);
}

/** A comment with the licences of the packages in these folders. A text that several share is given once. */
function noticeFor(folders) {
  const users = new Map();
  for (const folder of folders) {
    const { name, license } = JSON.parse(readFileSync(`${folder}/package.json`, "utf8"));
    const file = readdirSync(folder).find((entry) => /^licen[cs]e/i.test(entry));
    const text = file ? readFileSync(`${folder}/${file}`, "utf8") : `Licence: ${license}\n`;
    users.set(text, [...(users.get(text) ?? []), name]);
  }
  const licences = [...users].map(([text, names]) => `Includes ${names.join(", ")}:\n\n${text}`);
  return `/*!\n${licences.join("\n")}*/\n`;
}

/** The SDK's own dependencies float, and may drop Node 20, so users get the versions that we tested. */
async function bundleS3Sdk() {
  const { outputFiles, metafile } = await build({
    entryPoints: [S3_SDK],
    write: false,
    metafile: true,
    bundle: true,
    platform: "node",
    target: "node20",
    format: "esm",
    mainFields: ["module", "main"],
    // Its warning is about later versions than the one in this file.
    define: { "process.env.AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED": '"true"' },
    minify: true,
    logLevel: "warning",
  });
  const folders = Object.keys(metafile.inputs).flatMap(
    (path) => /^.*node_modules\/(?:@[^/]+\/)?[^/]+/.exec(path) ?? [],
  );
  writeFileSync(S3_SDK, noticeFor(new Set(folders)) + outputFiles[0].text);
}

const notice = noticeFor(BUNDLED.map((name) => `node_modules/${name}`));

// V8 tells an old cache from a current one only by the length of the source.
for (const name of readdirSync("dist")) if (name.endsWith(".cache")) rmSync(`dist/${name}`);
for (const command of [undefined, ...OWN_SCRIPT]) {
  // A precompiled script cannot import, so the launcher lends it a function that does. The launcher
  // reads Latin-1, which is quickest, so what esbuild leaves in regular expressions is escaped here.
  const code = (await bundle("dist/cli/main.js", command))
    .replaceAll("await import(", "await importPackage(")
    .replace(/[^\0-\x7f]/g, (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, "0")}`);
  const script = `${notice}(function (require, __filename, importPackage) {${code}})\n`;
  writeFileSync(`dist/${command ?? "estream"}.bundle`, script);
}
writeFileSync("dist/worker.cjs", notice + (await bundle("dist/worker.js")));
await bundleS3Sdk();
writeFileSync("dist/estream.1", manPage(manifest.version));
