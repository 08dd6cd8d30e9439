// node bench/storage.js [transfers] [limited] [rekey], after npm run build. docs/performance.md says what it needs and how it measures.
import { execFile, fork } from "node:child_process";
import { once } from "node:events";
import fs from "node:fs";
import { availableParallelism, cpus, tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import { relay, s3Environment } from "../test/support/relay.js";
import { pairedRatios, peakIn, printHead, printRow, race, sh, typicalSeconds } from "./measure.js";

const ROUNDS = 5;
const inRepository = (path) => fileURLToPath(new URL(`../${path}`, import.meta.url));
const server = (action) =>
  sh(`'${inRepository("test/support/s3-server")}/${action}' --for ${process.pid}`);
const megabytes = (value) => `${value.toFixed(0)} MB`;

function compare(title, ours, theirs, checks) {
  const runs = race(
    { ours: { run: ours, check: checks[0] }, theirs: { run: theirs, check: checks.at(-1) } },
    ROUNDS,
  );
  const [low, middle, high] = pairedRatios(runs.ours, runs.theirs).map((ratio) => ratio.toFixed(2));
  const times = [runs.ours, runs.theirs].map((each) => `${typicalSeconds(each).toFixed(2)} s`);
  const peak = Math.max(...runs.ours.map((run) => run.megabytes));
  printRow(title, ...times, `${middle} (${low} to ${high})`, megabytes(peak));
}

function transfers(bucket) {
  sh("head -c 256M /dev/urandom > data");
  const [ours, theirs] = [`s3://${bucket}/ours.estream`, `s3:${bucket}/theirs.estream`];
  const whole = (object) => `rclone cat ${object} | estream unpack -i key -O | cmp - data`;
  const checks = [whole(ours.replace("//", "")), whole(theirs)];
  printHead("256 MiB", "estream", "through rclone", "ratio (quartiles)", "peak memory");
  compare(
    "upload a file",
    `estream pack data -r key.pub -o ${ours}`,
    `estream pack data -r key.pub | rclone rcat ${theirs}`,
    checks,
  );
  compare(
    "download",
    `estream unpack ${ours} -i key -C out`,
    `rclone cat ${theirs} | estream unpack -i key -C out`,
    ["cmp out/data data"],
  );
  compare(
    "upload a pipe",
    `cat data | estream pack -r key.pub -o ${ours}`,
    `cat data | estream pack -r key.pub | rclone rcat ${theirs}`,
    checks,
  );
}

async function limitedLink(bucket, endpoint) {
  const object = `s3://${bucket}/limited.estream`;
  sh(`head -c 400M /dev/urandom > data; estream pack data -r key.pub -o ${object}`);
  const link = fork(inRepository("bench/limited-link.js"), [endpoint, 20 << 20]);
  try {
    const [url] = await once(link, "message");
    const ours = `AWS_ENDPOINT_URL=${url} estream unpack ${object} -i key -C out`;
    const checks = ["cmp out/data data", "estream unpack out -i key -O | cmp - data"];
    const rivals = {
      "aws s3 cp": `aws s3 cp --quiet --endpoint-url ${url} ${object} out`,
      "one connection": `curl -sSf --noproxy 127.0.0.1 -o out '${sh(`aws s3 presign --endpoint-url ${url} ${object}`).trim()}'`,
    };
    printHead("400 MiB, against", "estream", "the rival", "ratio (quartiles)", "peak memory");
    for (const [name, theirs] of Object.entries(rivals)) compare(name, ours, theirs, checks);
  } finally {
    link.disconnect();
  }
}

/** The relay runs in this process, so these commands must not block it. */
async function rekey(bucket, endpoint) {
  const closers = [];
  const wire = await relay({ after: (close) => closers.push(close) }, endpoint);
  const object = `s3://${bucket}/large.estream`;
  sh(`truncate -s 2G large; estream pack large -r key.pub -o ${object}`);
  const line = `/usr/bin/time -f %M -o peak estream rekey --in-place ${object} -i key -r other.pub`;
  const start = performance.now();
  await promisify(execFile)("bash", ["-c", line], { env: { ...process.env, ...wire.env } }).finally(
    () => closers.forEach((close) => close()),
  );
  const seconds = (performance.now() - start) / 1000;
  sh(`estream verify ${object} -i other`);
  const moved = `${(wire.bytes() / 1e6).toFixed(1)} MB`;
  printHead("2 GiB", "time", "bytes moved", "requests", "peak memory");
  printRow(
    "rekey in place",
    `${seconds.toFixed(1)} s`,
    moved,
    wire.requests.length,
    megabytes(peakIn("peak")),
  );
}

// The server holds its objects in memory, and frees replaced ones only after half a minute.
process.env.S3_GIB ??= "12";
const [, endpoint] = /AWS_ENDPOINT_URL=(\S+)/.exec(server("start"));
const folder = fs.mkdtempSync(join(process.env.BENCH_DIR ?? "/dev/shm", "estream-bench-"));
// Programs go elsewhere, because /dev/shm may not allow running them.
const tools = fs.mkdtempSync(join(tmpdir(), "estream-bench-"));
const bucket = `bench-${process.pid}`;
try {
  fs.symlinkSync(inRepository("bin/estream.js"), join(tools, "estream"));
  fs.symlinkSync(process.execPath, join(tools, "node"));
  Object.assign(process.env, s3Environment(endpoint), {
    PATH: `${tools}:${process.env.PATH}`,
    RCLONE_CONFIG: "/dev/null",
    RCLONE_CONFIG_S3_TYPE: "s3",
    RCLONE_CONFIG_S3_PROVIDER: "Ceph",
    RCLONE_CONFIG_S3_ENV_AUTH: "true",
    RCLONE_CONFIG_S3_ENDPOINT: endpoint,
  });
  delete process.env.NODE_EXTRA_CA_CERTS;
  process.chdir(folder);
  sh(`estream keygen -o key; estream keygen -o other; rclone mkdir s3:${bucket}`);
  const programs = [sh("estream --version"), sh("rclone version")].map(
    (text) => text.split("\n")[0],
  );
  console.log(
    `${programs.join(", ")}, Node ${process.version}, ${availableParallelism()} x ${cpus()[0].model}`,
  );
  const parts = { transfers, limited: limitedLink, rekey };
  const names = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(parts);
  for (const name of names) await parts[name](bucket, endpoint);
  sh(`rclone purge s3:${bucket}`);
} finally {
  for (const path of [folder, tools]) fs.rmSync(path, { recursive: true });
  server("stop");
}
