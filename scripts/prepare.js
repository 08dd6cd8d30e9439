// Builds the package as npm prepares it. For `npm install --global GIT-URL`, npm passes --global on to
// the install in its own clone. That leaves the clone without the tools for a build, and puts a link
// to the clone in the place of the half-installed package.
import { execSync } from "node:child_process";
import fs from "node:fs";
import { basename, join } from "node:path";

const { npm_config_global_prefix: prefix = "", _PACOTE_NO_PREPARE_: isInnerInstall } = process.env;
const isClone = basename(process.cwd()).startsWith("git-clone");
const run = (line) => execSync(line, { stdio: ["ignore", 2, 2] });

/** Puts back the dependencies that npm had unpacked before the link took their place. */
function replaceLink(place) {
  fs.unlinkSync(place);
  const { packages } = JSON.parse(fs.readFileSync("package-lock.json", "utf8"));
  for (const [path, { dev }] of Object.entries(packages))
    if (path && !dev && fs.existsSync(path))
      fs.cpSync(path, join(place, path), { recursive: true });
}

if (!isInnerInstall) {
  if (!fs.existsSync("node_modules/typescript"))
    run("npm ci --global=false --location=project --prefix=. --include=dev --ignore-scripts");
  run("npm run build");
  const place = join(prefix, process.platform === "win32" ? "" : "lib", "node_modules/estream");
  if (isClone && fs.existsSync(place) && fs.realpathSync(place) === process.cwd())
    replaceLink(place);
}
