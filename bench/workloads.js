import fs from "node:fs";
import { peakIn, printHead, printRow, race, sh } from "./measure.js";

const ROUNDS = Number(process.env.BENCH_ROUNDS ?? 15);
const TREE_FILES = 15_000;
const AGE = "age -R age.pub";
const UNAGE = "age -d -i age.key";
const TIME_HEAD = ["Work", "estream", "Against", "Ratio", "Best runs", "Target", "Peak memory"];

const seconds = (result) => `${result.seconds.toFixed(result.seconds < 0.2 ? 3 : 2)} s`;
const megabytes = (value) => `${Math.round(value)} MB`;

/** One row: ours against the fastest of `rivals`. */
function compare(work, results, ours, rivals, target) {
  const ratioOf = (time) =>
    results[ours][time] / Math.min(...rivals.map((name) => results[name][time]));
  const ratio = ratioOf("seconds");
  const against = rivals.map((name) => `${name} ${seconds(results[name])}`).join(", ");
  const verdict = target ? `${target}, ${ratio <= target ? "met" : "missed"}` : "";
  printRow(
    work,
    seconds(results[ours]),
    against,
    ratio.toFixed(2),
    ratioOf("best").toFixed(2),
    verdict,
    megabytes(results[ours].megabytes),
  );
}

function large() {
  sh(
    `head -c 1G /dev/urandom > big; estream pack big -r key.pub -o big.ours; peer pack key.pub big.go big; ${AGE} -o big.age big`,
  );
  const holdsBig = (key) => `estream unpack out -i ${key} -O | cmp - big`;
  const withPortable = (ours) => ({
    ours,
    portable: { ...ours, run: `ESTREAM_NATIVE=0 ${ours.run}` },
  });
  const packing = { run: "estream pack big -r key.pub -o out", check: holdsBig("key") };
  printHead(...TIME_HEAD);
  const pack = race(
    {
      ...withPortable(packing),
      "--no-seal": { ...packing, run: `${packing.run} --no-seal` },
      Go: { run: "peer pack key.pub out big", check: holdsBig("key") },
      age: { run: `${AGE} -o out big`, check: `${UNAGE} out | cmp - big` },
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
  compare("1 GiB pack", pack, "ours", ["Go"], 0.8);
  compare("1 GiB unpack", unpack, "ours", ["Go"], 0.8);
  compare("1 GiB verify", verify, "ours", ["Go"], 0.8);
  compare("1 GiB rekey", rekey, "ours", ["Go"], 1.1);
  compare("1 GiB pack", pack, "ours", ["age"]);
  compare("1 GiB unpack", unpack, "ours", ["age"]);
  compare("1 GiB pack, portable", pack, "portable", ["age"], 1.5);
  compare("1 GiB unpack, portable", unpack, "portable", ["age"], 1.5);
  compare("1 GiB pack, cost of the seal", pack, "ours", ["--no-seal"], 1.03);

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
  compare("list of the 1 GiB archive", short, "list", ["empty Node"], 2);
  compare("pack of a tiny file", short, "tiny", ["empty Node"], 2);
  sh("rm big*");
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
  const tarHoldsTree = (flag) => `${UNAGE} out | tar d${flag}`;
  const pack = race(
    {
      ours: { run: "estream pack tree -r key.pub -o out", check: holdsTree },
      "-z": { run: "estream pack -z tree -r key.pub -o out", check: holdsTree },
      Go: { run: "peer pack key.pub out tree", check: holdsTree },
      "tar with age": { run: `tar c tree | ${AGE} > out`, check: tarHoldsTree("") },
      "tar z with age": { run: `tar cz tree | ${AGE} > out`, check: tarHoldsTree("z") },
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
  compare("tree pack", pack, "ours", ["Go", "tar with age"], 1.2);
  compare("tree unpack", unpack, "ours", ["Go", "tar with age"], 1.5);
  compare("tree pack -z", pack, "-z", ["tar z with age"], 0.3);

  const { size } = fs.statSync("tree.tar");
  const share = (line) => `${((100 * Number(sh(`${line} | wc -c`))) / size).toFixed(1)}%`;
  printHead("Compressing the tree's tar", "pack -z", "lz4 -1", "gzip");
  const compressors = [
    "estream pack -z -r key.pub tree.tar",
    "lz4 -1 -c tree.tar",
    "gzip -c tree.tar",
  ];
  printRow(megabytes(size / 1e6), ...compressors.map(share));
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
    compare(
      `${command} of 150,000 small files`,
      race(pair, 3),
      "150,000 files",
      ["15,000 files"],
      12,
    );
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

export const WORKLOADS = { large, tree, "many-files": manyFiles, memory };
