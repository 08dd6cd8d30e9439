// Scripts for --require, which play machines where threads fare differently.

/** It notes each thread in the file `started`. */
export const machine = (cores, start) => `
  const threads = require("node:worker_threads");
  const { Worker } = threads;
  require("node:os").availableParallelism = () => ${cores};
  threads.Worker = function (script, options) {
    require("node:fs").appendFileSync("started", "x");
    ${start}
  };`;

export const USUAL = "return new Worker(script, options);";

/** A machine whose workers run `hook` before they start. */
export const hooked = (hook, cores = 2) => {
  const source = `${JSON.stringify(hook)} + "require(" + JSON.stringify(script) + ")"`;
  return machine(cores, `return new Worker(${source}, { ...options, eval: true });`);
};
