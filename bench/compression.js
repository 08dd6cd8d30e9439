// node bench/compression.js [size] [pack] [unpack] [INPUT...], after `npm run build`. It measures the
// Node that runs it.
import fs from "node:fs";
import { availableParallelism, cpus, tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { pairedRatios, printHead, printRow, race, sh, typicalSeconds } from "./measure.js";

const ROUNDS = Number(process.env.BENCH_ROUNDS ?? 15);
const PACK_FLAGS = ["-z", "--zstd --level 1", "--zstd", "--zstd --level 9"];
const ZSTD = "tar, zstd, age";

/** How to make each input, from Go's installation. */
const INPUTS = {
  // Small text files, which show the cost of compressing each file by itself.
  source: 'cp -rL "$(go env GOROOT)/src" source',
  // The same with tests, compiled packages and tools.
  toolchain: 'cp -rL "$(go env GOROOT)" toolchain',
  text: `mkdir text; find -L "$(go env GOROOT)" -name '*.go' -type f -print0 | LC_ALL=C sort -z | xargs -0 cat > text/all.go`,
};

const packing = (input, flags) => ({
  run: `estream pack ${input} ${flags} -r key.pub -o out`,
  check: `estream unpack out -i key -C check; diff -r ${input} check/${input}; rm -r check`,
});

const throughTar = (input) => ({
  run: `tar c ${input} | zstd -3 -T0 | age -R age.pub > out`,
  check: "age -d -i age.key out | zstd -d | tar d",
});

const megabytes = (bytes) => `${(bytes / 1e6).toFixed(1)} MB`;

function size(inputs) {
  printHead("Size, and ratio to tar with zstd -3", "Files", "tar", "tar, zstd", ...PACK_FLAGS);
  for (const input of inputs) {
    const count = (line) => Number(sh(line));
    const rival = count(`tar c --sort=name ${input} | zstd -3 | wc -c`);
    const ours = PACK_FLAGS.map((flags) => {
      const { run, check } = packing(input, flags);
      sh(`rm -rf out; ${run}; ${check}`);
      const bytes = fs.statSync("out").size;
      return `${megabytes(bytes)}, ${(bytes / rival).toFixed(2)}`;
    });
    const files = count(`find ${input} -type f | wc -l`).toLocaleString("en");
    printRow(input, files, megabytes(count(`tar c ${input} | wc -c`)), megabytes(rival), ...ours);
  }
}

function compare(work, contenders) {
  const { [ZSTD]: theirs, ...results } = race(contenders, ROUNDS);
  const seconds = (runs) => `${typicalSeconds(runs).toFixed(2)} s`;
  for (const [flags, ours] of Object.entries(results)) {
    const [low, middle, high] = pairedRatios(ours, theirs).map((ratio) => ratio.toFixed(2));
    const peak = `${Math.round(Math.max(...ours.map((run) => run.megabytes)))} MB`;
    printRow(`${work} ${flags}`, seconds(ours), seconds(theirs), middle, `${low} to ${high}`, peak);
  }
}

/** The rival, and each of our two compressions. */
const contenders = (theirs, ours) => ({
  [ZSTD]: theirs,
  "--zstd": ours("--zstd"),
  "-z": ours("-z"),
});

const printTimeHead = () =>
  printHead("Work", "estream", ZSTD, "Ratio", "Middle half", "Peak memory");

function pack(inputs) {
  printTimeHead();
  for (const input of inputs)
    compare(
      `${input} pack`,
      contenders(throughTar(input), (flags) => packing(input, flags)),
    );
}

function unpack(inputs) {
  printTimeHead();
  for (const input of inputs) {
    const check = `diff -r ${input} out/${input}`;
    sh(`rm -rf out; ${throughTar(input).run}; mv out theirs`);
    const run = "mkdir out && age -d -i age.key theirs | zstd -d | tar x -C out";
    const unpacking = (flags) => {
      sh(`${packing(input, flags).run}; mv out ours${flags}`);
      return { run: `estream unpack ours${flags} -i key -C out`, check };
    };
    compare(`${input} unpack`, contenders({ run, check }, unpacking));
  }
}

const PARTS = { size, pack, unpack };
const words = process.argv.slice(2);
const known = Object.keys({ ...PARTS, ...INPUTS });
const unknown = words.find((word) => !known.includes(word));
if (unknown) throw new Error(`no part or input ${unknown}; there are ${known.join(", ")}`);
const [parts, inputs] = [PARTS, INPUTS].map((table) => {
  const named = words.filter((word) => Object.hasOwn(table, word));
  return named.length > 0 ? named : Object.keys(table);
});

const folder = fs.mkdtempSync(join(process.env.BENCH_DIR ?? "/dev/shm", "estream-bench-"));
// Programs go elsewhere, because /dev/shm may not allow running them.
const tools = fs.mkdtempSync(join(tmpdir(), "estream-bench-"));
try {
  fs.symlinkSync(
    fileURLToPath(new URL("../bin/estream.js", import.meta.url)),
    join(tools, "estream"),
  );
  fs.symlinkSync(process.execPath, join(tools, "node"));
  process.env.PATH = `${tools}:${process.env.PATH}`;
  // It slows every Node program's start.
  delete process.env.NODE_EXTRA_CA_CERTS;
  process.chdir(folder);
  sh("estream keygen -o key; age-keygen -o age.key; age-keygen -y age.key > age.pub");
  for (const input of inputs) sh(INPUTS[input]);
  console.log(`Node ${process.version}, ${availableParallelism()} x ${cpus()[0].model}`);
  for (const part of parts) PARTS[part](inputs);
} finally {
  for (const path of [folder, tools]) fs.rmSync(path, { recursive: true });
}
