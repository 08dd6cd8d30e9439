// Compiles native/*.c into one kernel file, for this machine or for another.
import { spawnSync } from "node:child_process";
import fs from "node:fs";
import { dirname } from "node:path";
import headers from "node-api-headers";

export const KERNEL_SOURCES = fs
  .readdirSync("native")
  .filter((name) => /\.[ch]$/.test(name))
  .map((name) => `native/${name}`);

/** `compiler` is a command's words, such as ["cc"]. Throws the compiler's own message if it fails. */
export function compileKernel(compiler, platform, output) {
  // Node's and OpenSSL's functions are found when the kernel is loaded. macOS's linker must be told so.
  const linking = platform === "darwin" ? ["-Wl,-undefined,dynamic_lookup"] : ["-s"];
  // A running estream may have the present file loaded, so the new one replaces it by a rename.
  const temporary = `${output}.tmp`;
  fs.mkdirSync(dirname(output), { recursive: true });
  const { status, error, stderr } = spawnSync(
    compiler[0],
    [
      ...compiler.slice(1),
      ...["-O3", "-shared", "-fPIC", "-fvisibility=hidden", ...linking],
      ...["-I", headers.include_dir, "-o", temporary],
      ...KERNEL_SOURCES.filter((path) => path.endsWith(".c")),
    ],
    { encoding: "utf8" },
  );
  if (status !== 0) throw new Error(`${compiler[0]} failed: ${error?.message ?? stderr.trim()}`);
  fs.renameSync(temporary, output);
}
