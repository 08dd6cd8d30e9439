// Measures the least time that a solid pack can take in Node. Two threads each read, compress, encrypt
// and write whole groups, with no tables, framing or checks. Usage: node solid-floor.cjs FOLDER OUTPUT
const { createCipheriv } = require("node:crypto");
const fs = require("node:fs");
const { isMainThread, parentPort, Worker } = require("node:worker_threads");
const { zstdCompressSync } = require("node:zlib");

const GROUP = 4 << 20;

/** Returns the groups, each a list of [path, offset, length]. A file may be split between two groups. */
function cut(folder) {
  const groups = [[]];
  let room = GROUP;
  const visit = (path) => {
    for (const entry of fs.readdirSync(path, { withFileTypes: true })) {
      const child = `${path}/${entry.name}`;
      if (entry.isDirectory()) visit(child);
      const size = entry.isFile() ? fs.lstatSync(child).size : 0;
      for (let done = 0; done < size;) {
        const length = Math.min(room, size - done);
        groups.at(-1).push([child, done, length]);
        done += length;
        room = room - length || (groups.push([]), GROUP);
      }
    }
  };
  visit(folder);
  return groups;
}

async function compressor() {
  if (zstdCompressSync) return (bytes) => zstdCompressSync(bytes, { chunkSize: GROUP });
  const wasm = require("@bokuweb/zstd-wasm");
  await wasm.init();
  return (bytes) => wasm.compress(bytes, 3);
}

function work(compress, { groups, next, output }) {
  const content = Buffer.allocUnsafeSlow(GROUP);
  for (let group; (group = groups[Atomics.add(next, 0, 1)]);) {
    let filled = 0;
    for (const [path, offset, length] of group) {
      const fd = fs.openSync(path);
      filled += fs.readSync(fd, content, filled, length, offset);
      fs.closeSync(fd);
    }
    const cipher = createCipheriv("aes-256-gcm", Buffer.alloc(32), Buffer.alloc(12));
    fs.writeSync(output, cipher.update(compress(content.subarray(0, filled))));
  }
}

if (isMainThread) {
  const worker = new Worker(__filename);
  const [groups, output] = [cut(process.argv[2]), fs.openSync(process.argv[3], "a")];
  const job = { groups, next: new Int32Array(new SharedArrayBuffer(4)), output };
  worker.postMessage(job);
  void compressor().then((compress) => work(compress, job));
} else {
  const loading = compressor();
  parentPort.once("message", async (job) => work(await loading, job));
}
