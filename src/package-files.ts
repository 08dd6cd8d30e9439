// Finds the parts of an installed estream that are not plain imports: the native kernel, the worker's
// script, and packages that hold binary code. An application that bundles the library has none of them,
// so every caller can do without. The single executable replaces this module with embedded-files.ts.
import { readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { attempt } from "./errors.js";
import { lazy, lazyRequire, loadAddon, resolveModule } from "./runtime.js";

/** A script for `new Worker`: the path of a file, or the source code itself. */
export interface WorkerScript {
  script: string;
  isSource: boolean;
}

const ZSTD_PACKAGE = "@bokuweb/zstd-wasm";

// Only our own package.json defines this name, so it does not resolve in an application's bundle.
const workerPath = lazy(() => resolveModule("#estream-worker"));

/** Returns undefined in an application's bundle. */
export function workerScript(): WorkerScript | undefined {
  const script = workerPath();
  return script === undefined ? undefined : { script, isSource: false };
}

/** The name of the file in native/build that suits this machine, such as linux-x64-glibc.node. */
export function kernelFileName(): string {
  const { platform, arch } = process;
  if (platform !== "linux") return `${platform}-${arch}.node`;
  // What matters is the C library that this Node has loaded. A machine may have both installed.
  const isMusl = attempt(() => readFileSync("/proc/self/maps", "latin1"))?.includes("/ld-musl-");
  return `linux-${arch}-${isMusl ? "musl" : "glibc"}.node`;
}

/** Throws if the package has no kernel for this machine, or if that kernel does not load. */
export function loadKernelAddon(): unknown {
  const worker = workerPath();
  if (worker === undefined) throw new Error("an application's bundle has no native kernel");
  return loadAddon(join(dirname(worker), "../native/build", kernelFileName()));
}

/** Throws if the package has no binary that loads on this machine. */
export const loadXxhashAddon = lazyRequire<unknown>("xxhash-addon");

// bcrypt-pbkdf is loaded through `lazyRequire`, which bundlers do not follow. If it were bundled, one of
// its dependencies would crash any application that is bundled as an ES module.
export const loadBcryptPackage = lazyRequire<unknown>("bcrypt-pbkdf");

/** Reads zstd's WebAssembly, or the Emscripten script that goes with it. */
export function readZstdFile(name: "zstd.wasm" | "zstd.js"): Buffer {
  const entry = resolveModule(ZSTD_PACKAGE);
  if (entry === undefined) throw new Error(`the package ${ZSTD_PACKAGE} is not installed`);
  return readFileSync(join(dirname(entry), name));
}

/** Only the command may call this, as an application's bundle has no package.json of ours. */
export function packageVersion(): string {
  return lazyRequire<{ version: string }>("../package.json")().version;
}
