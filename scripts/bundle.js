// Runs after tsc. Joins the command line into one script for bin/estream.js, because loading its
// modules one by one would take longer than most commands do, and writes the man page.
import { readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { build } from "esbuild";
import { manPage } from "../dist/cli/manual/man-page.js";

const BUNDLED = ["commander", "@msgpack/msgpack", "@scure/base"];
const manifest = JSON.parse(readFileSync("package.json", "utf8"));

// What few commands need loads on first use. The source imports these plainly, so that an
// application's bundler finds them. Commander wants child_process for a feature that we do not use.
const DEFERRED = {
  "node:child_process": (load) =>
    `module.exports = new Proxy({}, { get: (_, name) => ${load}[name] });`,
  "node-rsa": (load) =>
    `export default function (...words) { const found = ${load}; return new (found.default ?? found)(...words); }`,
  "brace-expansion": (load) => `export const expand = (...words) => ${load}.expand(...words);`,
};

const defer = {
  name: "defer",
  setup(bundler) {
    bundler.onResolve({ filter: /./, namespace: "file" }, ({ path }) =>
      Object.hasOwn(DEFERRED, path) ? { path, namespace: "deferred" } : undefined,
    );
    bundler.onLoad({ filter: /./, namespace: "deferred" }, ({ path }) => ({
      contents: DEFERRED[path](`require("${path}")`),
    }));
  },
};

async function bundle(entry, filename) {
  const { outputFiles } = await build({
    entryPoints: [entry],
    write: false,
    bundle: true,
    platform: "node",
    target: "node20",
    format: "cjs",
    mainFields: ["module", "main"],
    external: Object.keys(manifest.dependencies).filter((name) => !BUNDLED.includes(name)),
    define: { "import.meta.url": filename },
    // Inlines constants, which V8 would otherwise load from the bundle's scope in every hot loop.
    minifySyntax: true,
    plugins: [defer],
    logLevel: "warning",
  });
  return outputFiles[0].text;
}

const licences = BUNDLED.map(
  (name) => `Includes ${name}:\n\n${readFileSync(`node_modules/${name}/LICENSE`, "utf8")}`,
);
const notice = `/*\n${licences.join("\n")}*/\n`;
// A precompiled script cannot import, so the launcher lends it a function that does. The launcher
// reads Latin-1, which is quickest, so what esbuild leaves in regular expressions is escaped here.
const code = (await bundle("dist/cli/main.js", "filename"))
  .replaceAll("await import(", "await importPackage(")
  .replace(/[^\0-\x7f]/g, (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, "0")}`);

// V8 tells an old cache from a current one only by the length of the source.
for (const name of readdirSync("dist")) if (name.endsWith(".cache")) rmSync(`dist/${name}`);
writeFileSync(
  "dist/estream.bundle",
  `${notice}(function (require, filename, importPackage) {${code}})\n`,
);
writeFileSync("dist/helper.cjs", notice + (await bundle("dist/tree/helper-jobs.js", "__filename")));
writeFileSync("dist/estream.1", manPage(manifest.version));
