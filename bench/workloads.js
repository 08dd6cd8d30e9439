import fs from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { pairedRatios, peakIn, printHead, printRow, race, sh, typicalSeconds } from "./measure.js";
import { solid } from "./solid.js";

const TREE_FILES = 15_000;
const AGE = "age -R age.pub";
const UNAGE = "age -d -i age.key";
const TIME_HEAD = ["Work", "estream", "Against", "Ratio", "Middle half", "Peak memory"];

function seconds(runs) {
  const time = typicalSeconds(runs);
  return `${time.toFixed(time < 0.2 ? 3 : 2)} s`;
}

const megabytes = (value) => `${Math.round(value)} MB`;

function compare(work, results, ours, rival) {
  const [low, middle, high] = pairedRatios(results[ours], results[rival]).map((ratio) =>
    ratio.toFixed(2),
  );
  printRow(
    work,
    seconds(results[ours]),
    `${rival} ${seconds(results[rival])}`,
    middle,
    `${low} to ${high}`,
    megabytes(Math.max(...results[ours].map((run) => run.megabytes))),
  );
}

/** Several workloads share these files. */
function makeBig() {
  if (fs.existsSync("big")) return;
  sh(
    `head -c 1G /dev/urandom > big; estream pack big -r key.pub -o big.ours; peer pack key.pub big.go big; ${AGE} -o big.age big`,
  );
}

const holdsBig = (key) => `estream unpack out -i ${key} -O | cmp - big`;
const ageHoldsBig = `${UNAGE} out | cmp - big`;

/** Our contenders on the large file, where `estream` is the way to start it. */
const onBig = (estream) => ({
  pack: { run: `${estream} pack big -r key.pub -o out`, check: holdsBig("key") },
  unpack: { run: `${estream} unpack big.ours -i key -C out`, check: "cmp out/big big" },
  verify: { run: `${estream} verify big.ours -i key`, prints: /1 stream decrypted/ },
});

function large({ rounds }) {
  makeBig();
  const ours = onBig("estream");
  const works = {
    pack: {
      ours: ours.pack,
      Go: { run: "peer pack key.pub out big", check: holdsBig("key") },
      age: { run: `${AGE} -o out big`, check: ageHoldsBig },
    },
    unpack: {
      ours: ours.unpack,
      Go: { run: "peer unpack key big.go out", check: "cmp out/big big" },
      age: { run: `${UNAGE} -o out big.age`, check: "cmp out big" },
    },
    verify: { ours: ours.verify, Go: { run: "peer verify key big.go" } },
    rekey: {
      ours: { run: "estream rekey big.ours -i key -r other.pub -o out", check: holdsBig("other") },
      Go: { run: "peer rekey key other.pub big.go out", check: holdsBig("other") },
    },
  };
  printHead(...TIME_HEAD);
  for (const [work, contenders] of Object.entries(works)) {
    const portable = contenders.age && onBig("ESTREAM_NATIVE=0 estream")[work];
    const results = race({ ...contenders, ...(portable && { portable }) }, rounds);
    for (const rival of Object.keys(contenders).slice(1))
      compare(`1 GiB ${work}`, results, "ours", rival);
    if (portable) compare(`1 GiB ${work}, portable`, results, "portable", "age");
  }
}

/** How near each Node comes to bench/floor.cjs, and what the second core gains. */
function floor({ rounds, nodes }) {
  makeBig();
  printHead(...TIME_HEAD);
  for (const node of nodes) {
    const [both, one] = ["0,1", "0"].map((cores) => onBig(`taskset -c ${cores} ${node.estream}`));
    for (const work of Object.keys(both)) {
      const run = `taskset -c 0,1 ${node.floor} big${work === "verify" ? "" : " out"}`;
      const results = race(
        { floor: { run, prints: /^1024 MiB/ }, ours: both[work], "one core": one[work] },
        rounds,
      );
      for (const rival of ["floor", "one core"])
        compare(`1 GiB ${work}, ${node.name}`, results, "ours", rival);
    }
  }
}

function short({ rounds }) {
  makeBig();
  sh(": > empty.js; echo hello > tiny");
  const results = race(
    {
      list: { run: "estream list big.ours", prints: /^big\n$/ },
      tiny: {
        run: "estream pack tiny -r key.pub -o out",
        check: "estream unpack out -i key -O | cmp - tiny",
      },
      "empty Node": { run: "node empty.js" },
    },
    rounds,
  );
  printHead(...TIME_HEAD);
  compare("list of the 1 GiB archive", results, "list", "empty Node");
  compare("pack of a tiny file", results, "tiny", "empty Node");
}

function pipes({ rounds }) {
  makeBig();
  const through = (input, filter, check) => ({
    run: `cat ${input} | ${filter} | cat > out`,
    check,
  });
  const pack = {
    ours: through("big", "estream pack -r key.pub", holdsBig("key")),
    age: through("big", AGE, ageHoldsBig),
  };
  const unpack = {
    ours: through("big.ours", "estream unpack -O -i key", "cmp out big"),
    age: through("big.age", UNAGE, "cmp out big"),
  };
  printHead(...TIME_HEAD);
  for (const [work, contenders] of Object.entries({ pack, unpack }))
    compare(`1 GiB ${work}, through pipes`, race(contenders, rounds), "ours", "age");
}

/** Go's own source, filled up from Debian's Go libraries, and copied again until there are enough. */
function makeTree(files) {
  sh(`find "$(go env GOROOT)"/{src,test}/ /usr/share/gocode/src -type f > sources`);
  for (let made = 0; made < files; made += TREE_FILES) {
    const count = Math.min(TREE_FILES, files - made);
    sh(
      `mkdir -p tree/${made}; head -n ${count} sources | xargs -d '\\n' cp --parents -t tree/${made}`,
    );
  }
  if (Number(sh("find tree -type f | wc -l")) !== files) throw new Error("too few Go sources");
}

/** Prints the rows for a tree. With `disk`, a file system's name, the rivals flush as we always do. */
function compareTree(files, rounds, disk) {
  makeTree(files);
  sh(
    `estream pack tree -r key.pub -o tree.ours; peer pack key.pub tree.go tree; tar c tree | ${AGE} > tree.age`,
  );
  const flush = disk ? " && sync -f out" : "";
  const same = (folder) => `diff -r tree ${folder}/tree`;
  const holdsTree = `estream unpack out -i key -C check; ${same("check")}; rm -r check`;
  const pack = {
    ours: { run: "estream pack tree -r key.pub -o out", check: holdsTree },
    Go: { run: `peer pack key.pub out tree${flush}`, check: holdsTree },
    "tar with age": { run: `tar c tree | ${AGE} > out${flush}`, check: `${UNAGE} out | tar d` },
  };
  const unpack = {
    ours: { run: "estream unpack tree.ours -i key -C out", check: same("out") },
    Go: { run: `peer unpack key tree.go out${flush}`, check: same("out") },
    "tar with age": {
      run: `mkdir out && ${UNAGE} tree.age | tar x -C out${flush}`,
      check: same("out"),
    },
  };
  for (const [work, contenders] of Object.entries({ pack, unpack })) {
    const results = race(contenders, rounds);
    const title = `${files.toLocaleString("en")} files, ${work}${disk ? `, on ${disk}` : ""}`;
    for (const rival of ["Go", "tar with age"]) compare(title, results, "ours", rival);
  }
  sh("rm -r tree* out");
}

function treeOf(files) {
  return ({ rounds }) => {
    printHead(...TIME_HEAD);
    compareTree(files, rounds);
  };
}

function disk({ rounds }) {
  const home = process.cwd();
  const folder = fs.mkdtempSync(join(process.env.BENCH_DISK ?? tmpdir(), "estream-bench-"));
  try {
    process.chdir(folder);
    for (const name of ["key", "key.pub", "age.key", "age.pub"])
      fs.copyFileSync(join(home, name), name);
    sh("head -c 1G /dev/urandom > big");
    const pack = race(
      {
        ours: onBig("estream").pack,
        Go: { run: "peer pack key.pub out big && sync out .", check: holdsBig("key") },
        age: { run: `${AGE} -o out big && sync out .`, check: ageHoldsBig },
      },
      rounds,
    );
    const type = sh("findmnt -no FSTYPE -T .").trim();
    printHead(...TIME_HEAD);
    for (const rival of ["Go", "age"]) compare(`1 GiB pack, on ${type}`, pack, "ours", rival);
    compareTree(TREE_FILES, rounds, type);
  } finally {
    process.chdir(home);
    fs.rmSync(folder, { recursive: true });
  }
}

function memory() {
  const bytes = 10 * 2 ** 30;
  printHead("Peak memory, 10 GiB through a pipe", "pack", "unpack -O");
  for (const [path, native] of Object.entries({ native: 1, portable: 0 })) {
    const measured = (file) => `ESTREAM_NATIVE=${native} /usr/bin/time -f %M -o ${file} estream`;
    const zeros = `head -c ${bytes} /dev/zero`;
    sh(
      `${zeros} | ${measured("packing")} pack -r key.pub | ${measured("unpacking")} unpack -O -i key | cmp - <(${zeros})`,
    );
    printRow(path, megabytes(peakIn("packing")), megabytes(peakIn("unpacking")));
  }
}

export const WORKLOADS = {
  solid,
  large,
  floor,
  pipes,
  short,
  tree: treeOf(TREE_FILES),
  "many-files": treeOf(130_000),
  disk,
  memory,
};
