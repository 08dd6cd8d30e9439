import { spawnSync } from "node:child_process";
import { readFileSync } from "node:fs";

/** Runs a shell line in the working folder, and gives its stdout. Throws if it fails. */
export function sh(line) {
  const { status, stdout, stderr } = spawnSync("bash", ["-o", "pipefail", "-ec", line], {
    encoding: "utf8",
    maxBuffer: 1 << 28,
  });
  if (status !== 0) throw new Error(`failed: ${line}\n${stderr}`);
  return stdout;
}

/** The peak memory in MB that GNU time wrote to `file`. */
export const peakIn = (file) => (Number(readFileSync(file, "utf8")) * 1024) / 1e6;

/** A line with no pipe or redirection runs with no shell, whose start would count for short ones. */
function timeOnce(line) {
  const words = /[|>&=]/.test(line) ? ["bash", "-o", "pipefail", "-c", line] : line.split(" ");
  const start = performance.now();
  const { status, stdout, stderr } = spawnSync(
    "/usr/bin/time",
    ["-f", "%M", "-o", "peak", ...words],
    { encoding: "utf8" },
  );
  const seconds = (performance.now() - start) / 1000;
  if (status !== 0) throw new Error(`failed: ${line}\n${stderr}`);
  return { seconds, megabytes: peakIn("peak"), stdout };
}

const quantile = (values, share) =>
  values.toSorted((one, other) => one - other)[Math.round(share * (values.length - 1))];

/**
 * Runs the contenders in turn, round after round, so that a busy moment hits them alike. Every other
 * round goes backwards, as a run inherits the state of memory from the one before. Each contender is
 * { run, check, prints }. It writes to `out`; the first, untimed round checks that, and its stdout.
 * Gives each one's runs.
 */
export function race(contenders, rounds) {
  const samples = Object.fromEntries(Object.keys(contenders).map((name) => [name, []]));
  for (let round = 0; round <= rounds; round++) {
    const order = Object.entries(contenders);
    if (round % 2 === 0) order.reverse();
    for (const [name, { run, check, prints }] of order) {
      sh("rm -rf out; sync -f .");
      const sample = timeOnce(run);
      if (prints && !prints.test(sample.stdout)) throw new Error(`wrong output: ${run}`);
      if (round > 0) samples[name].push(sample);
      else if (check) sh(check);
    }
  }
  return samples;
}

export const typicalSeconds = (runs) =>
  quantile(
    runs.map(({ seconds }) => seconds),
    0.5,
  );

/** The quartiles of our time over theirs, taken round by round. */
export function pairedRatios(ours, theirs) {
  const ratios = ours.map(({ seconds }, round) => seconds / theirs[round].seconds);
  return [0.25, 0.5, 0.75].map((share) => quantile(ratios, share));
}

/** The lines printed so far. */
export const printed = [];

export function print(line) {
  printed.push(line);
  console.log(line);
}

export function printRow(...cells) {
  print(`| ${cells.join(" | ")} |`);
}

export function printHead(...titles) {
  print("");
  printRow(...titles);
  printRow(...titles.map(() => "---"));
}
