// Joins modules into one script with esbuild. The package's bundles and the executable's share this.
import { existsSync, readdirSync, readFileSync } from "node:fs";
import { createRequire } from "node:module";
import { build } from "esbuild";

const require = createRequire(import.meta.url);

/** Loads one of Node's modules once. esbuild alone would load and copy it for each import. */
function bindingsOf(name) {
  return (load) => {
    const bind = (key) => `export const ${key} = /* @__PURE__ */ (() => all.${key})();`;
    const keys = Object.keys(require(name));
    return `const all = ${load}; export default all; ${keys.map(bind).join("")}`;
  };
}

// These stand-ins load a module on its first use, because few commands need it. The source imports
// the modules plainly, so that an application's bundler finds them. Commander wants child_process for
// a feature that we do not use.
const STAND_INS = {
  "node:child_process": (load) =>
    `module.exports = new Proxy({}, { get: (_, name) => ${load}[name] });`,
  "node-rsa": (load) =>
    `export default function (...words) { const found = ${load}; return new (found.default ?? found)(...words); }`,
  "brace-expansion": (load) => `export const expand = (...words) => ${load}.expand(...words);`,
  "node:module": () => "export const createRequire = () => require;",
};

const BOUND = { "node:fs": bindingsOf("node:fs"), "node:crypto": bindingsOf("node:crypto") };

/** An esbuild plugin that makes a script start sooner. */
export const quickStart = {
  name: "quick-start",
  setup(bundler) {
    bundler.onResolve({ filter: /./, namespace: "file" }, ({ path, kind, importer }) => {
      const isOurs = !importer.includes("node_modules") || importer.includes("commander");
      const isBound = Object.hasOwn(BOUND, path) && kind === "import-statement";
      const hasStandIn = isOurs && (isBound || Object.hasOwn(STAND_INS, path));
      return hasStandIn ? { path, namespace: "stand-in" } : undefined;
    });
    bundler.onLoad({ filter: /./, namespace: "stand-in" }, ({ path }) => ({
      contents: (STAND_INS[path] ?? BOUND[path])(`require("${path}")`),
      resolveDir: ".",
    }));
  },
};

/**
 * Returns the script's text, its source map if one was asked for, and the folders of the packages that
 * went into it. `options` are esbuild's.
 */
export async function bundle(entry, options) {
  const { outputFiles, metafile } = await build({
    entryPoints: [entry],
    write: false,
    metafile: true,
    bundle: true,
    platform: "node",
    target: "node20",
    format: "cjs",
    mainFields: ["module", "main"],
    // A shorter script compiles sooner. This also inlines constants, which V8 would otherwise load
    // from the bundle's scope in every hot loop.
    minify: true,
    logLevel: "warning",
    ...options,
  });
  const packages = Object.keys(metafile.inputs).flatMap(
    (path) => /^.*node_modules\/(?:@[^/]+\/)?[^/]+/.exec(path) ?? [],
  );
  const isMap = ({ path }) => path.endsWith(".map");
  const { text } = outputFiles.find((file) => !isMap(file));
  return { text, map: outputFiles.find(isMap)?.text, packages };
}

/** A package with no licence file may state its terms in its README. */
function statedLicence(folder, name) {
  const readme = `${folder}/README.md`;
  const text = existsSync(readme) ? readFileSync(readme, "utf8") : "";
  return `${/^#+ Licen[cs]e\n([^#]+)/m.exec(text)?.[1].trim() ?? `Licence: ${name}`}\n`;
}

/** The licences of the packages in these folders. A text that several share is given once. */
export function licencesOf(folders) {
  const users = new Map();
  for (const folder of new Set(folders)) {
    const { name, license } = JSON.parse(readFileSync(`${folder}/package.json`, "utf8"));
    const file = readdirSync(folder).find((entry) => /^licen[cs]e/i.test(entry));
    const text = file ? readFileSync(`${folder}/${file}`, "utf8") : statedLicence(folder, license);
    users.set(text, [...(users.get(text) ?? []), name]);
  }
  return [...users].map(([text, names]) => `Includes ${names.join(", ")}:\n\n${text}`).join("\n");
}

/** The SDK's warning that it will drop Node 20 is about later versions than the one that we bundle. */
export const SDK_SETTINGS = {
  "process.env.AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED": '"true"',
};
