// Builds the optional cipher kernel at install. Failing is fine: the portable path takes over.
import { spawnSync } from "node:child_process";
import { existsSync } from "node:fs";
import { dirname, join } from "node:path";
import { fileURLToPath } from "node:url";

const prefix = dirname(dirname(process.execPath));
const env = { ...process.env };
// Most Node installs carry their headers, which saves node-gyp a download.
if (existsSync(join(prefix, "include/node/node_api.h"))) env.npm_config_nodedir ??= prefix;

const { status, stderr } = spawnSync("node-gyp rebuild", {
  cwd: dirname(fileURLToPath(import.meta.url)),
  env,
  shell: true,
  encoding: "utf8",
});
if (status !== 0) {
  console.warn(`${stderr ?? ""}\nestream: no native kernel was built; using the portable cipher`);
}
