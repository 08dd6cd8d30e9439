// node scripts/coverage.js [--whole] [FOLDER | FILE]...
//
// Runs tests as scripts/test.js does, and reports which lines of src they ran: in the library's modules,
// in the bundled command or on a worker. It prints a table, and writes pages to coverage/index.html.
import { execSync, spawnSync } from "node:child_process";
import fs from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join, resolve } from "node:path";
import { pathToFileURL } from "node:url";
import { Report } from "c8";

const run = (line) => execSync(line, { stdio: "inherit" });

/** Returns the source maps in dist by the URL of their scripts, in the form that Node records them. */
function sourceMaps() {
  const names = fs.readdirSync("dist", { recursive: true }).filter((name) => name.endsWith(".map"));
  const entries = names.map((name) => {
    const script = resolve("dist", name.slice(0, -".map".length));
    const map = JSON.parse(fs.readFileSync(join("dist", name), "utf8"));
    // The sources must be paths. Given URLs, c8 would report every line of a bundle as run.
    const sources = map.sources.map((source) => resolve(dirname(script), source));
    return [pathToFileURL(script).href, { data: { ...map, sources } }];
  });
  return Object.fromEntries(entries);
}

const counts = fs.mkdtempSync(join(tmpdir(), "estream-coverage-"));
// Some tests run commands as another user.
fs.chmodSync(counts, 0o1777);
try {
  run("npm run build:js -- --for-coverage && node scripts/kernel.js");
  const { status } = spawnSync(process.execPath, ["scripts/test.js", ...process.argv.slice(2)], {
    stdio: "inherit",
    env: { ...process.env, NODE_V8_COVERAGE: counts },
  });
  process.exitCode = status ?? 1;

  // The scripts do not name their maps, so Node has recorded none.
  const maps = { result: [], "source-map-cache": sourceMaps() };
  fs.writeFileSync(join(counts, "maps.json"), JSON.stringify(maps));
  await new Report({
    tempDirectory: counts,
    reportsDirectory: "coverage",
    reporter: ["text", "html"],
    include: ["src/**"],
    excludeAfterRemap: true,
    omitRelative: true,
    mergeAsync: true,
  }).run();
} finally {
  fs.rmSync(counts, { recursive: true, force: true });
  run("npm run build:js");
}
