// Takes the place of package-files.ts in the single executable, which has no package on disk. The
// same parts are assets inside it, and scripts/executable.js puts them there under these names.
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import type * as os from "node:os";
import { join } from "node:path";
import type * as sea from "node:sea";
import type * as vm from "node:vm";
import type { WorkerScript } from "./package-files.js";
import { lazy, lazyRequire, loadAddon } from "./runtime.js";

const loadOs = lazyRequire<typeof os>("node:os");
const loadSea = lazyRequire<typeof sea>("node:sea");
const loadVm = lazyRequire<typeof vm>("node:vm");

function readAsset(name: string): Buffer {
  return Buffer.from(loadSea().getAsset(name));
}

/**
 * The system loads native code only from a file, so this writes the asset to a folder that no other
 * user can enter, and removes it once it is loaded. It throws if the temporary folder cannot be written
 * to or is mounted noexec, and the caller then uses its portable code.
 */
function loadEmbeddedAddon(name: string): unknown {
  const folder = mkdtempSync(join(loadOs().tmpdir(), "estream-"));
  try {
    writeFileSync(join(folder, name), readAsset(name), { mode: 0o500 });
    return loadAddon(join(folder, name));
  } finally {
    rmSync(folder, { recursive: true, force: true });
  }
}

export function workerScript(): WorkerScript {
  return { script: readAsset("worker.cjs").toString(), isSource: true };
}

export function loadKernelAddon(): unknown {
  return loadEmbeddedAddon("kernel.node");
}

export const loadXxhashAddon = lazy(() => loadEmbeddedAddon("xxhash.node"));

export const loadBcryptPackage = lazy((): unknown => {
  const module = { exports: {} };
  const script = loadVm().compileFunction(readAsset("bcrypt.cjs").toString(), [
    "module",
    "require",
  ]);
  (script as (module: object, require: (name: string) => unknown) => void)(module, (name) =>
    lazyRequire(name)(),
  );
  return module.exports;
});

export function readZstdFile(name: "zstd.wasm" | "zstd.js"): Buffer {
  return readAsset(name);
}

export function packageVersion(): string {
  return readAsset("version").toString();
}
