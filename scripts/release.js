// Writes what a release offers into release/: the tarball, an executable for this machine, and their
// SHA-256 sums. It runs after the build, and needs zig, which compiles C for other platforms.
import { execFileSync, spawnSync } from "node:child_process";
import { createHash } from "node:crypto";
import fs from "node:fs";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { compileKernel } from "./compile-kernel.js";
import { whyNoExecutable, writeExecutable } from "./executable.js";

/** Each kernel's file name, and zig's name for its platform. A kernel for glibc 2.17 loads on every later one. */
const TARGETS = {
  "linux-x64-glibc": "x86_64-linux-gnu.2.17",
  "linux-x64-musl": "x86_64-linux-musl",
  "linux-arm64-glibc": "aarch64-linux-gnu.2.17",
  "linux-arm64-musl": "aarch64-linux-musl",
  "darwin-x64": "x86_64-macos.11.0",
  "darwin-arm64": "aarch64-macos.11.0",
};

const manifest = JSON.parse(fs.readFileSync("package.json", "utf8"));
const output = resolve("release");

/**
 * Lays the package out in a new folder. Its dependencies are installed afresh there, so they have the
 * lockfile's versions whatever the checkout's node_modules holds.
 */
function stagePackage(stage) {
  const listed = manifest.files.filter((entry) => !/[!*]/.test(entry));
  for (const path of [...listed, "README.md", "LICENSE", "package-lock.json"])
    fs.cpSync(path, join(stage, path), { recursive: true });
  // The scripts belong to the checkout. Some versions of npm would run `prepare` while packing.
  const published = JSON.stringify({ ...manifest, scripts: undefined }, null, 2);
  fs.writeFileSync(join(stage, "package.json"), `${published}\n`);
  npm(stage, "ci", "--omit=dev", "--ignore-scripts", "--prefer-offline", "--no-audit", "--no-fund");
  for (const [name, target] of Object.entries(TARGETS)) {
    const [platform] = name.split("-");
    // Without "baseline", zig could use instructions that only this machine's processor has.
    const compiler = ["zig", "cc", "-target", target, "-mcpu=baseline"];
    compileKernel(compiler, platform, join(stage, `native/build/${name}.node`));
  }
}

function npm(folder, ...words) {
  execFileSync("npm", [...words, "--loglevel=error"], { cwd: folder, stdio: [0, "ignore", 2] });
}

function writeSums() {
  const lines = fs.readdirSync(output).map((name) => {
    const sum = createHash("sha256").update(fs.readFileSync(join(output, name)));
    return `${sum.digest("hex")}  ${name}\n`;
  });
  fs.writeFileSync(join(output, "SHA256SUMS"), lines.join(""));
}

if (spawnSync("zig", ["version"]).status !== 0) {
  console.error(
    "a release needs zig on PATH; conda-forge has it. For this machine alone, use `npm pack`.",
  );
  process.exit(1);
}
const stage = fs.mkdtempSync(join(tmpdir(), "estream-release-"));
try {
  fs.rmSync(output, { recursive: true, force: true });
  fs.mkdirSync(output);
  stagePackage(stage);
  npm(stage, "pack", "--pack-destination", output);
  const obstacle = whyNoExecutable();
  const name = `estream-${manifest.version}-${process.platform}-${process.arch}`;
  if (obstacle) console.warn(`no executable was made: ${obstacle}`);
  else await writeExecutable(join(output, name), stage, manifest.version);
  writeSums();
} finally {
  fs.rmSync(stage, { recursive: true, force: true });
}
for (const name of fs.readdirSync(output))
  console.log(`release/${name}  ${fs.statSync(join(output, name)).size} bytes`);
