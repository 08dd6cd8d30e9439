// npm run bench [-- WORKLOAD...]. docs/performance.md says what it needs and how it measures.
import fs from "node:fs";
import { availableParallelism, cpus, tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { buildPeer } from "../test/support/peer.js";
import { sh } from "./measure.js";
import { WORKLOADS } from "./workloads.js";

const names = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(WORKLOADS);
const unknown = names.find((name) => !Object.hasOwn(WORKLOADS, name));
if (unknown)
  throw new Error(`no workload ${unknown}; there are ${Object.keys(WORKLOADS).join(", ")}`);

const folder = fs.mkdtempSync(join(process.env.BENCH_DIR ?? "/dev/shm", "estream-bench-"));
// Programs go elsewhere, because /dev/shm may not allow running them.
const tools = fs.mkdtempSync(join(tmpdir(), "estream-bench-"));
try {
  buildPeer(join(tools, "peer"));
  fs.symlinkSync(
    fileURLToPath(new URL("../bin/estream.js", import.meta.url)),
    join(tools, "estream"),
  );
  fs.symlinkSync(process.execPath, join(tools, "node"));
  process.env.PATH = `${tools}:${process.env.PATH}`;
  // It slows every Node program's start, which would flatter the ratios against an empty one.
  delete process.env.NODE_EXTRA_CA_CERTS;
  process.chdir(folder);
  sh(
    "estream keygen -o key; estream keygen -o other; age-keygen -o age.key; age-keygen -y age.key > age.pub",
  );
  console.log(
    `${sh("estream --version").trim()}, Node ${process.version}, ${availableParallelism()} x ${cpus()[0].model}`,
  );
  for (const name of names) WORKLOADS[name]();
} finally {
  for (const path of [folder, tools]) fs.rmSync(path, { recursive: true });
}
