// Benchmarks solid archives. It compares their size and unpacking time with tar, zstd and age, and
// their packing time with solid-floor.cjs.
import { statSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { pairedRatios, printHead, printRow, race, sh, typicalSeconds } from "./measure.js";

const inProject = (path) => fileURLToPath(new URL(`../${path}`, import.meta.url));
const TREES = {
  node_modules: `cp -a '${inProject("node_modules")}' tree`,
  "Go's source": 'cp -aL "$(go env GOROOT)/src" tree',
  "C headers": "cp -a /usr/include tree",
};

const timed = (ours, theirs) =>
  `${typicalSeconds(ours).toFixed(2)} s, ${pairedRatios(ours, theirs)[1].toFixed(2)}`;
const peak = (runs) => `${Math.round(Math.max(...runs.map(({ megabytes }) => megabytes)))} MB`;

function contenders(estream) {
  const same = (folder) => `diff -r --no-dereference tree ${folder}/tree`;
  return {
    pack: {
      run: `${estream} pack --solid tree -r key.pub -o out`,
      check: `estream unpack out -i key -C check; ${same("check")}; rm -r check`,
    },
    unpack: { run: `${estream} unpack tree.ours -i key -C out`, check: same("out") },
  };
}

export function solid({ rounds, nodes }) {
  printHead(
    "Tree",
    "Size, over tar with zstd",
    "Node",
    "Pack, over the floor",
    "Unpack, over tar",
    "Peak memory",
  );
  const prepare = "estream pack --solid tree -r key.pub -o tree.ours";
  for (const [name, copy] of Object.entries(TREES)) {
    sh(`${copy}; ${prepare}; tar c tree | zstd -3 | age -R age.pub > tree.age`);
    const [ours, theirs] = ["tree.ours", "tree.age"].map((file) => statSync(file).size);
    for (const node of nodes) {
      const results = race(
        {
          ...contenders(node.estream),
          floor: {
            run: `${node.estream.split(" ")[0]} ${inProject("bench/solid-floor.cjs")} tree out`,
          },
          tar: { run: "mkdir out && age -d -i age.key tree.age | zstd -d | tar x -C out" },
        },
        rounds,
      );
      const { pack, unpack, floor, tar } = results;
      const size = `${(ours / 1e6).toFixed(1)} MB, ${(ours / theirs).toFixed(2)}`;
      printRow(
        name,
        size,
        node.name.slice("Node ".length),
        timed(pack, floor),
        timed(unpack, tar),
        peak([...pack, ...unpack]),
      );
    }
    sh("rm -r tree* out");
  }
  sh(`mkdir tree; for n in {1..10}; do cp -aL "$(go env GOROOT)/src" tree/$n; done; ${prepare}`);
  for (const node of nodes) {
    const { pack, unpack } = race(contenders(node.estream), 1);
    printRow(
      "Go's source, ten times",
      "",
      node.name.slice("Node ".length),
      "",
      "",
      peak([...pack, ...unpack]),
    );
  }
  sh("rm -r tree* out");
}
