// Makes one executable file that needs no Node, by Node's single-executable feature: a copy of the
// running Node, with the whole command and its assets put inside. src/embedded-files.ts reads the assets.
import { execFileSync } from "node:child_process";
import fs from "node:fs";
import { createRequire, isBuiltin } from "node:module";
import { dirname, join, resolve } from "node:path";
import { inject } from "postject";
import { kernelFileName } from "../dist/package-files.js";
import { bundle, licencesOf, quickStart, SDK_SETTINGS } from "./bundler.js";

/** Node looks at this mark in its own file to learn whether a program was put inside. */
const FUSE = "NODE_SEA_FUSE_fce680ab2cc467b6e072b8b5df1996b2";

const require = createRequire(import.meta.url);

/** Returns undefined if the running Node can make an executable that works on another machine. */
export function whyNoExecutable() {
  const { variables } = process.config;
  if (process.platform === "win32") return "this script does not make one for Windows";
  if (!isBuiltin("node:sea")) return "that needs Node 20.12 or later";
  if (variables.single_executable_application === false)
    return "this Node was built without the single-executable feature";
  const shared = Object.keys(variables).filter(
    (name) => name.startsWith("node_shared") && String(variables[name]) === "true",
  );
  if (shared.length > 0)
    return `this Node needs shared libraries (${shared.join(", ")}); use a build from nodejs.org`;
  return undefined;
}

const embeddedFiles = {
  name: "embedded-files",
  setup: (bundler) =>
    bundler.onResolve({ filter: /\/package-files\.js$/ }, () => ({
      path: resolve("dist/embedded-files.js"),
    })),
};

/** The binary of xxhash-addon that suits this machine. */
function xxhashBinary() {
  return require("node-gyp-build").path(dirname(require.resolve("xxhash-addon/package.json")));
}

function nodeLicence() {
  const prefix = dirname(dirname(process.execPath));
  const path = [join(prefix, "LICENSE"), join(prefix, "share/doc/nodejs/LICENSE")].find((path) =>
    fs.existsSync(path),
  );
  const text = path
    ? fs.readFileSync(path, "utf8")
    : `See https://github.com/nodejs/node/blob/${process.version}/LICENSE\n`;
  return `Includes Node.js ${process.version}:\n\n${text}`;
}

/** `stage` is the release's package, which supplies the kernel and takes the intermediate files. */
export async function writeExecutable(path, stage, version) {
  const zstdFolder = dirname(require.resolve("@bokuweb/zstd-wasm"));
  const included = ["node_modules/xxhash-addon", "node_modules/@bokuweb/zstd-wasm"];
  const staged = (name, text) => {
    fs.writeFileSync(join(stage, name), text);
    return join(stage, name);
  };
  const script = async (name, entry) => {
    const { text, packages } = await bundle(entry, {
      define: { "import.meta.url": "undefined", ...SDK_SETTINGS },
      // A script that starts from saved bytecode cannot call import().
      supported: { "dynamic-import": false },
      plugins: [quickStart, embeddedFiles],
    });
    included.push(...packages);
    return staged(name, text);
  };

  const blob = join(stage, "executable.blob");
  const settings = {
    main: await script("main.cjs", "dist/cli/main.js"),
    output: blob,
    useCodeCache: true,
    disableExperimentalSEAWarning: true,
    assets: {
      "worker.cjs": await script("worker.cjs", "dist/worker.js"),
      "bcrypt.cjs": await script("bcrypt.cjs", require.resolve("bcrypt-pbkdf")),
      "kernel.node": join(stage, "native/build", kernelFileName()),
      "xxhash.node": xxhashBinary(),
      "zstd.wasm": join(zstdFolder, "zstd.wasm"),
      "zstd.js": join(zstdFolder, "zstd.js"),
      version: staged("version", version),
    },
  };
  const settingsFile = staged("executable.json", JSON.stringify(settings));
  execFileSync(process.execPath, ["--experimental-sea-config", settingsFile], { stdio: "pipe" });

  const isMac = process.platform === "darwin";
  fs.copyFileSync(process.execPath, path);
  fs.chmodSync(path, 0o755);
  if (isMac) execFileSync("codesign", ["--remove-signature", path]);
  await inject(path, "NODE_SEA_BLOB", fs.readFileSync(blob), {
    sentinelFuse: FUSE,
    machoSegmentName: "NODE_SEA",
  });
  if (isMac) execFileSync("codesign", ["--sign", "-", path]);

  const licences = [
    fs.readFileSync("LICENSE", "utf8"),
    licencesOf(included),
    fs.readFileSync("dist/LICENSES.txt", "utf8"),
    nodeLicence(),
  ];
  fs.writeFileSync(`${path}.LICENSES.txt`, licences.join("\n"));
}
