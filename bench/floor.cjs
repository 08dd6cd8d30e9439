// node bench/floor.cjs INPUT [OUTPUT]: the least that Node can do for one large file on two cores.
// It reads, encrypts, sums and writes whole MiBs, with no keys to load, no framing and no checks.
const { fstatSync, openSync, readSync, writeSync } = require("node:fs");
const threads = require("node:worker_threads");
const kernel = require(process.env.BENCH_KERNEL);

const FRAGMENTS = 64;
const plain = Buffer.allocUnsafeSlow(FRAGMENTS * 16384);
const encrypted = Buffer.allocUnsafeSlow(FRAGMENTS * 16400);

function start() {
  const [input, output] = process.argv.slice(2);
  const files = { from: openSync(input, "r"), to: output && openSync(output, "w") };
  const counter = () => new Int32Array(new SharedArrayBuffer(4));
  const sum = new Uint8Array(new SharedArrayBuffer(72));
  const shared = { ...files, sum, claimed: counter(), summed: counter(), finished: counter() };
  new threads.Worker(__filename, { workerData: shared }).unref();
  return shared;
}

function increase(counter) {
  Atomics.add(counter, 0, 1);
  Atomics.notify(counter, 0);
}

function reach(counter, goal) {
  for (let tries = 0, value; (value = Atomics.load(counter, 0)) < goal; tries++)
    if (tries > 20_000) Atomics.wait(counter, 0, value);
}

const { from, to, sum, claimed, summed, finished } = threads.workerData ?? start();
const total = Math.floor(fstatSync(from).size / plain.length);
const [key, nonce] = [new Uint8Array(32), new Uint8Array(8)];
for (;;) {
  const batch = Atomics.add(claimed, 0, 1);
  if (batch >= total) break;
  readSync(from, plain, { position: batch * plain.length });
  kernel.run(true, key, nonce, batch * FRAGMENTS + 1, false, plain, encrypted);
  reach(summed, batch);
  kernel.xxh64(sum, encrypted);
  increase(summed);
  if (to) writeSync(to, encrypted, { position: batch * encrypted.length });
  increase(finished);
}
if (threads.isMainThread) {
  reach(finished, total);
  writeSync(1, `${total} MiB\n`);
  process.exit();
}
