import fs from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { pairedRatios, peakIn, printHead, printRow, race, sh, typicalSeconds } from "./measure.js";

const ROUNDS = Number(process.env.BENCH_ROUNDS ?? 15);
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

function makeBig() {
  sh(
    `head -c 1G /dev/urandom > big; estream pack big -r key.pub -o big.ours; peer pack key.pub big.go big; ${AGE} -o big.age big`,
  );
}

const holdsBig = (key) => `estream unpack out -i ${key} -O | cmp - big`;
const ageHoldsBig = `${UNAGE} out | cmp - big`;

function large() {
  makeBig();
  const withPortable = (ours) => ({
    ours,
    portable: { ...ours, run: `ESTREAM_NATIVE=0 ${ours.run}` },
  });
  const packing = { run: "estream pack big -r key.pub -o out", check: holdsBig("key") };
  printHead(...TIME_HEAD);
  const pack = race(
    {
      ...withPortable(packing),
      Go: { run: "peer pack key.pub out big", check: holdsBig("key") },
      age: { run: `${AGE} -o out big`, check: ageHoldsBig },
    },
    ROUNDS,
  );
  const unpack = race(
    {
      ...withPortable({ run: "estream unpack big.ours -i key -C out", check: "cmp out/big big" }),
      Go: { run: "peer unpack key big.go out", check: "cmp out/big big" },
      age: { run: `${UNAGE} -o out big.age`, check: "cmp out big" },
    },
    ROUNDS,
  );
  const verify = race(
    {
      ours: { run: "estream verify big.ours -i key", prints: /1 stream decrypted/ },
      Go: { run: "peer verify key big.go" },
    },
    ROUNDS,
  );
  const rekey = race(
    {
      ours: { run: "estream rekey big.ours -i key -r other.pub -o out", check: holdsBig("other") },
      Go: { run: "peer rekey key other.pub big.go out", check: holdsBig("other") },
    },
    ROUNDS,
  );
  for (const [work, results] of Object.entries({ pack, unpack, verify, rekey }))
    compare(`1 GiB ${work}`, results, "ours", "Go");
  for (const [work, results] of Object.entries({ pack, unpack })) {
    compare(`1 GiB ${work}`, results, "ours", "age");
    compare(`1 GiB ${work}, portable`, results, "portable", "age");
  }

  sh(": > empty.js; echo hello > tiny");
  const short = race(
    {
      list: { run: "estream list big.ours", prints: /^big\n$/ },
      tiny: {
        run: "estream pack tiny -r key.pub -o out",
        check: "estream unpack out -i key -O | cmp - tiny",
      },
      "empty Node": { run: "node empty.js" },
    },
    ROUNDS * 3,
  );
  compare("list of the 1 GiB archive", short, "list", "empty Node");
  compare("pack of a tiny file", short, "tiny", "empty Node");
  sh("rm big*");
}

function pipes() {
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
    compare(`1 GiB ${work}, through pipes`, race(contenders, ROUNDS), "ours", "age");
  sh("rm big*");
}

/** We always flush, so here the others do too. */
function disk() {
  const home = process.cwd();
  const folder = fs.mkdtempSync(join(process.env.BENCH_DISK ?? tmpdir(), "estream-bench-"));
  try {
    process.chdir(folder);
    for (const name of ["key", "key.pub", "age.key", "age.pub"])
      fs.copyFileSync(join(home, name), name);
    sh("head -c 1G /dev/urandom > big");
    const pack = race(
      {
        ours: { run: "estream pack big -r key.pub -o out", check: holdsBig("key") },
        Go: { run: "peer pack key.pub out big && sync out .", check: holdsBig("key") },
        age: { run: `${AGE} -o out big && sync out .`, check: ageHoldsBig },
      },
      ROUNDS,
    );
    const type = sh("findmnt -no FSTYPE -T .").trim();
    printHead(...TIME_HEAD);
    for (const rival of ["Go", "age"])
      compare(`1 GiB pack, flushed to ${type}`, pack, "ours", rival);
  } finally {
    process.chdir(home);
    fs.rmSync(folder, { recursive: true });
  }
}

/** Go's own source, filled up from Debian's Go libraries, both of which come with the peer. */
function tree() {
  sh(`find "$(go env GOROOT)"/{src,test}/ /usr/share/gocode/src -type f > sources`);
  sh(
    `mkdir tree; head -n ${TREE_FILES} sources | xargs -d '\\n' cp --parents -t tree; tar cf tree.tar tree`,
  );
  sh(
    `estream pack tree -r key.pub -o tree.ours; peer pack key.pub tree.go tree; ${AGE} -o tree.age tree.tar`,
  );
  const same = (folder) => `diff -r tree ${folder}/tree`;
  const holdsTree = `estream unpack out -i key -C check; ${same("check")}; rm -r check`;
  const tarThrough = (filter, back) => ({
    run: `tar c tree ${filter} | ${AGE} > out`,
    check: `${UNAGE} out ${back} | tar d`,
  });
  const compressing = {
    "pack -z": { run: "estream pack -z tree -r key.pub -o out", check: holdsTree },
    "tar, zstd, age": tarThrough("| zstd -3 -T0", "| zstd -d"),
    "tar, gzip, age": tarThrough("| gzip", "| gzip -d"),
  };
  const pack = race(
    {
      ours: { run: "estream pack tree -r key.pub -o out", check: holdsTree },
      Go: { run: "peer pack key.pub out tree", check: holdsTree },
      "tar with age": tarThrough("", ""),
      ...compressing,
    },
    ROUNDS,
  );
  const unpack = race(
    {
      ours: { run: "estream unpack tree.ours -i key -C out", check: same("out") },
      Go: { run: "peer unpack key tree.go out", check: same("out") },
      "tar with age": { run: `mkdir out && ${UNAGE} tree.age | tar x -C out`, check: same("out") },
    },
    ROUNDS,
  );
  printHead(...TIME_HEAD);
  for (const [work, results] of Object.entries({ pack, unpack })) {
    for (const rival of ["Go", "tar with age"]) compare(`tree ${work}`, results, "ours", rival);
  }
  for (const rival of Object.keys(compressing).slice(1))
    compare("tree pack -z", pack, "pack -z", rival);

  const sizeOf = (path) => megabytes(fs.statSync(path).size / 1e6);
  const outputSize = ({ run }) => {
    sh(`rm -rf out; ${run}`);
    return sizeOf("out");
  };
  printHead("The tree's archive", ...Object.keys(compressing));
  printRow(sizeOf("tree.ours"), ...Object.values(compressing).map(outputSize));
  sh("rm -r tree*");
}

function manyFiles() {
  const contenders = { pack: {}, unpack: {} };
  for (const count of [15_000, 150_000]) {
    const name = `files${count}`;
    for (let index = 0; index < count; index++) {
      const folder = `${name}/${Math.floor(index / 500)}`;
      if (index % 500 === 0) fs.mkdirSync(folder, { recursive: true });
      fs.writeFileSync(`${folder}/file-${index}.txt`, `${index}\n`.repeat(50));
    }
    sh(`estream pack ${name} -r key.pub -o ${name}.ours`);
    const label = `${count.toLocaleString("en")} files`;
    contenders.pack[label] = {
      run: `estream pack ${name} -r key.pub -o out`,
      check: "estream verify out -i key",
    };
    contenders.unpack[label] = {
      run: `estream unpack ${name}.ours -i key -C out`,
      check: `diff -r ${name} out/${name}`,
    };
  }
  printHead(...TIME_HEAD);
  for (const [command, pair] of Object.entries(contenders)) {
    compare(`${command} of 150,000 small files`, race(pair, 3), "150,000 files", "15,000 files");
  }
  sh("rm -r files*");
}

function memory() {
  const bytes = 10 * 2 ** 30;
  printHead("10 GiB through a pipe", "pack", "unpack -O");
  for (const [path, native] of Object.entries({ native: 1, portable: 0 })) {
    const measured = (file) => `ESTREAM_NATIVE=${native} /usr/bin/time -f %M -o ${file} estream`;
    const zeros = `head -c ${bytes} /dev/zero`;
    sh(
      `${zeros} | ${measured("packing")} pack -r key.pub | ${measured("unpacking")} unpack -O -i key | cmp - <(${zeros})`,
    );
    printRow(path, megabytes(peakIn("packing")), megabytes(peakIn("unpacking")));
  }
}

export const WORKLOADS = { large, pipes, disk, tree, "many-files": manyFiles, memory };
