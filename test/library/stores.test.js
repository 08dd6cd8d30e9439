import { execFileSync } from "node:child_process";
import fs from "node:fs";
import { Readable } from "node:stream";
import { collector } from "../support/archives.js";
import { fileServer } from "../support/file-server.js";
import { sandbox } from "../support/sandbox.js";
import { storeSuite } from "../support/store-suite.js";

storeSuite("a folder", { seek: true, create: true, replace: true, list: true }, (t) => {
  const box = sandbox(t);
  const put = (name, bytes) => box.write({ [name]: bytes });
  return { put, get: box.bytes, from: box.path, to: box.path };
});

storeSuite("a FIFO", { create: true }, (t) => {
  const path = sandbox(t).path("fifo");
  execFileSync("mkfifo", [path]);
  let received;
  return {
    put: (_, bytes) => void fs.promises.writeFile(path, bytes).catch(() => undefined),
    get: () => received,
    from: () => path,
    to: () => ((received = fs.promises.readFile(path)), path),
  };
});

for (const [kind, seek] of Object.entries({
  "a caller's bytes": true,
  "a caller's stream": false,
})) {
  storeSuite(kind, { seek, create: true }, () => {
    const output = collector();
    let held;
    return {
      put: (_, bytes) => void (held = bytes),
      get: output.bytes,
      from: () => (seek ? held : Readable.from([held])),
      to: () => output,
    };
  });
}

storeSuite("a web server", { seek: true }, async (t) => {
  const files = new Map();
  const { url } = await fileServer(t, files);
  const at = (name) => new URL(name, url);
  return { put: (name, bytes) => files.set(`/${name}`, bytes), from: at, to: at };
});
