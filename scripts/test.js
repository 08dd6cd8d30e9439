// Runs the *.test.js files in the named folders of test/. Node 20 and 22 disagree on how to name a
// folder to `node --test`, and both take a list of files.
import { spawnSync } from "node:child_process";
import { readdirSync } from "node:fs";
import { availableParallelism } from "node:os";

const files = process.argv.slice(2).flatMap((folder) =>
  readdirSync(`test/${folder}`)
    .filter((name) => name.endsWith(".test.js"))
    .map((name) => `test/${folder}/${name}`),
);
const options = ["--test", "--test-reporter=spec", `--test-concurrency=${availableParallelism()}`];
process.exitCode =
  spawnSync(process.execPath, [...options, ...files], { stdio: "inherit" }).status ?? 1;
