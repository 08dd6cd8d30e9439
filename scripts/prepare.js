// Builds the package as npm prepares it. For `npm install --global GIT-URL`, npm passes --global on to
// the install in its own clone. That leaves the clone without the tools for a build, and leaves a link
// to the clone where the package is about to be unpacked.
import { execSync } from "node:child_process";
import fs from "node:fs";
import { basename, join } from "node:path";

const { npm_config_global_prefix: prefix = "", _PACOTE_NO_PREPARE_: isInnerInstall } = process.env;
const isClone = basename(process.cwd()).startsWith("git-clone");
const run = (line) => execSync(line, { stdio: ["ignore", 2, 2] });

if (!isInnerInstall) {
  if (!fs.existsSync("node_modules/typescript"))
    run("npm ci --global=false --location=project --prefix=. --include=dev --ignore-scripts");
  run("npm run build");
  const place = join(prefix, process.platform === "win32" ? "" : "lib", "node_modules/estream");
  if (isClone && fs.existsSync(place) && fs.realpathSync(place) === process.cwd()) {
    fs.unlinkSync(place);
    fs.mkdirSync(place);
  }
}
