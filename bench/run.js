// npm run bench [-- [--rounds N] [--update] WORKLOAD...]. docs/performance.md says what it needs and
// how it measures.
import { execFileSync } from "node:child_process";
import fs from "node:fs";
import { availableParallelism, cpus, tmpdir } from "node:os";
import { delimiter, join, resolve } from "node:path";
import { fileURLToPath } from "node:url";
import { parseArgs } from "node:util";
import { buildPeer } from "../test/support/peer.js";
import { print, printed, sh } from "./measure.js";
import { updatePage } from "./page.js";
import { WORKLOADS } from "./workloads.js";

const { values, positionals } = parseArgs({
  options: { rounds: { type: "string" }, update: { type: "boolean" } },
  allowPositionals: true,
});
const rounds = Number(values.rounds ?? process.env.BENCH_ROUNDS ?? 15);
if (!Number.isInteger(rounds) || rounds < 1) throw new Error("--rounds takes a number from 1");
const names = positionals.length > 0 ? positionals : Object.keys(WORKLOADS);
const unknown = names.find((name) => !Object.hasOwn(WORKLOADS, name));
if (unknown)
  throw new Error(`no workload ${unknown}; there are ${Object.keys(WORKLOADS).join(", ")}`);

const inProject = (path) => fileURLToPath(new URL(`../${path}`, import.meta.url));
const folder = fs.mkdtempSync(join(process.env.BENCH_DIR ?? "/dev/shm", "estream-bench-"));
// Programs go elsewhere, because /dev/shm may not allow running them.
const tools = fs.mkdtempSync(join(tmpdir(), "estream-bench-"));

function link(target, name) {
  fs.symlinkSync(resolve(target), join(tools, name));
  return join(tools, name);
}

/** The figures must be those that a user gets, so they come from the release, installed as the README says. */
function installRelease() {
  const { version } = JSON.parse(fs.readFileSync(inProject("package.json"), "utf8"));
  const tarball = inProject(`release/estream-${version}.tgz`);
  const options = ["--global", "--offline", "--ignore-scripts", "--prefix", join(tools, "global")];
  execFileSync("npm", ["install", ...options, tarball]);
  return join(tools, "global/lib/node_modules/estream");
}

try {
  buildPeer(join(tools, "peer"));
  const installed = installRelease();
  const estream = link(join(installed, "bin/estream.js"), "estream");
  const { kernelFileName } = await import(join(installed, "dist/package-files.js"));
  process.env.BENCH_KERNEL = join(installed, "native/build", kernelFileName());
  const floor = link(inProject("bench/floor.cjs"), "floor.cjs");
  const further = process.env.BENCH_NODES?.split(delimiter).filter(Boolean) ?? [];
  const nodes = [process.execPath, ...further].map((path, index) => {
    const node = link(path, `node${index || ""}`);
    const version = sh(`${node} -p process.versions.node`).trim();
    return { name: `Node ${version}`, estream: `${node} ${estream}`, floor: `${node} ${floor}` };
  });
  process.env.PATH = `${tools}:${process.env.PATH}`;
  // It slows every Node program's start, which would flatter the ratios against an empty one.
  delete process.env.NODE_EXTRA_CA_CERTS;
  process.chdir(folder);
  sh(
    "estream keygen -o key; estream keygen -o other; age-keygen -o age.key; age-keygen -y age.key > age.pub",
  );
  for (const node of nodes) console.log(`${node.name}: ${sh(`${node.estream} --version`).trim()}`);
  const machine = `${availableParallelism()} cores of ${cpus()[0].model}`;
  for (const name of names) {
    printed.length = 0;
    WORKLOADS[name]({ rounds, nodes });
    const turns = name === "memory" ? "" : `, ${rounds} rounds`;
    print(`\n_${nodes[0].name}, ${machine}${turns}._`);
    if (values.update) await updatePage(name, printed.join("\n"));
  }
} finally {
  for (const path of [folder, tools]) fs.rmSync(path, { recursive: true });
}
